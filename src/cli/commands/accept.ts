import type { Command } from "commander";
import { plural, truncateList } from "../../support/text.ts";
import { fileLines, printPatch } from "../changes.ts";
import { ask, canAsk, confirm } from "../confirm.ts";
import type { Context } from "../context.ts";
import { say } from "../output.ts";
import { ignoreSignals } from "../signals.ts";

const MAX_SHOWN = 200;

/** With `yes`, takes only the newest, which is the one that the user has just made. */
async function acceptLogins(context: Context, yes: boolean | undefined): Promise<void> {
  const logins = (await import("../../operations/logins.ts")).unconfirmedLogins(context.project());
  if (!logins.length) say("no login is waiting");
  for (const login of yes ? logins.slice(0, 1) : logins) {
    say(`the sandbox has ${login.description}. If that is a stranger's, they get all that the agent sends with it`);
    if (yes || !canAsk()) await confirm("Is it yours?", yes);
    else if (!(await ask("Is it yours?"))) continue;
    login.confirm();
    say("confirmed. If the agent's folder is shared, the host gets that login too, as soon as the sandbox runs");
  }
}

export function register(program: Command, context: Context): void {
  program
    .command("accept")
    .description(
      "show the held changes, which are those to files that your tools run unasked, and write them to the project",
    )
    .argument("[paths...]", "accept only these")
    .option("--login", "confirm a login or a key that was made in the sandbox as your own, and accept nothing else")
    .option("-y, --yes", "do not ask")
    .action(async (paths: string[], { yes, login }: { yes?: boolean; login?: boolean }) => {
      if (login) return acceptLogins(context, yes);
      const { prepareAccept } = await import("../../operations/accept.ts");
      const project = context.project();
      const prepared = await prepareAccept(project, { paths });
      const { files, patch, conflicts } = prepared;
      if (!files.length && !conflicts.length) say("no change is held");
      if (files.length) {
        printPatch(patch);
        say(
          "once these are in the project, your tools may run them without asking:",
          truncateList(fileLines(files.map((file) => ({ ...file, held: false, runsOnHost: false }))), MAX_SHOWN),
        );
        if (prepared.hasRepository) say("an accepted .git is yours, so the sandbox no longer sees it");
        await confirm("Accept?", yes);
      }
      const { notWritten } = await prepared.run(ignoreSignals);
      if (files.length > notWritten.length) say(`accepted ${plural(files.length - notWritten.length, "change")}`);
      if (notWritten.length)
        say(
          "these stay held:",
          notWritten.map(({ path, reason }) => `${path}: ${reason}`),
        );
      if (conflicts.length)
        say(
          "these stay held, since they conflict with your own changes. Make the two versions agree, or drop the sandbox's with `vibebox undo -- PATH`:",
          truncateList(conflicts, MAX_SHOWN),
        );
      context.exitWith(conflicts.length || notWritten.length ? 1 : 0);
    });
}
