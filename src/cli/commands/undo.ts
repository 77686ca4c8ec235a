import type { Command } from "commander";
import type { PreparedUndo } from "../../operations/undo.ts";
import type { UndoOptions } from "../../support/api.ts";
import { truncateList } from "../../support/text.ts";
import { sayAuthors, titleOf } from "../changes.ts";
import { confirm } from "../confirm.ts";
import type { Context } from "../context.ts";
import { say } from "../output.ts";
import { ignoreSignals } from "../signals.ts";
import { nameAndPaths } from "./diff.ts";

const MAX_SHOWN = 200;
const VERBS = { added: "bring back", modified: "restore   ", deleted: "delete    " };

function sayPreview(prepared: PreparedUndo): void {
  const { checkpoint, to, files, restoresMachine, completesInterrupted, movedHead, movedGuestHead } = prepared;
  const steps = files.map(
    ({ status, path, held }) => `${VERBS[status]}  ${path}${held ? " (only in the sandbox)" : ""}`,
  );
  if (completesInterrupted) say("the last undo was interrupted, so this one completes it");
  const title = checkpoint ? titleOf(checkpoint) : "the host's files";
  say(to ? `undoing the changes from ${title} to ${titleOf(to)} will:` : `going back to ${title} will:`, [
    ...truncateList(steps, MAX_SHOWN),
    ...(restoresMachine ? ["stop the sandbox and restore its disk"] : []),
  ]);
  sayAuthors(files, "host", "only the host changed these files; --guest keeps them:");
  sayAuthors(files, "both", "the sandbox and the host both changed these files; --guest keeps them:");
  if (movedGuestHead) {
    const [from, moved] = [movedGuestHead.from, movedGuestHead.to].map((commit) => commit.slice(0, 10));
    say(`the sandbox's git HEAD has moved since that checkpoint, from ${from} to ${moved}`, [
      "Undo changes only the files, so the commits stay, and `vibebox git push` would still send them.",
      to
        ? "Commit the undo in the sandbox before you push."
        : `To drop them too, run \`vibebox exec git reset ${from}\`.`,
    ]);
  }
  if (!movedHead) return;
  const [then, now] = [movedHead.from, movedHead.to].map(
    ({ branch, commit }) => `${branch ?? "no branch"} at ${commit.slice(0, 10)}`,
  );
  say(`git's HEAD has moved since that checkpoint, from ${then} to ${now}`, [
    "Undo changes only the files, so git will show what was committed or checked out since as reverted.",
  ]);
}

export function register(program: Command, context: Context): void {
  program
    .command("undo")
    .description("restore the project to a checkpoint; the default is the newest one that differs")
    .usage("[options] [name] [-- path...]")
    .argument("[words...]")
    .option("--to <name>", "undo only the changes up to this later checkpoint, such as one turn of an agent")
    .option("--guest", "undo only the files that the sandbox alone changed, and keep the host's edits")
    .option("--machine", "restore the guest's disk too, which stops the sandbox")
    .option("-y, --yes", "do not ask")
    .action(async (words: string[], { machine, to, guest, yes }: UndoOptions & { yes?: boolean }) => {
      const { prepareUndo } = await import("../../operations/undo.ts");
      const prepared = await prepareUndo(context.project(), { ...nameAndPaths(context, words), machine, to, guest });
      if (prepared.hasWork) {
        sayPreview(prepared);
        const left = prepared.notRestored.map(({ path, reason }) => `${path}: ${reason}`);
        if (left.length && !yes) say("it will not restore:", truncateList(left, MAX_SHOWN));
        await confirm("Undo?", yes);
      }
      const { safety, notRestored, failed } = await prepared.run(ignoreSignals);
      if (safety) {
        const command = `vibebox undo ${safety.id}${safety.machine ? " --machine" : ""}`;
        const except = prepared.files.some(({ held }) => held) ? ", except for the held changes that it dropped" : "";
        say(`${failed ? "partly undone" : "undone"}; \`${command}\` reverts this undo${except}`);
      } else if (prepared.hasWork) {
        say(failed ? "partly undone" : "undone");
      } else {
        say(failed ? "nothing can be undone" : "nothing to undo", [
          "`vibebox checkpoints` lists earlier states to go back to.",
        ]);
      }
      const lines = notRestored.map(({ path, reason }) => `${path}: ${reason}`);
      if (lines.length) say("not restored:", truncateList(lines, MAX_SHOWN));
      const versions = prepared.hostVersions.map(([relative, file]) => `${relative}: ${file}`);
      if (versions.length)
        say(
          "the sandbox overwrote edits that the host made after the checkpoint, which are kept here:",
          truncateList(versions, MAX_SHOWN),
        );
      context.exitWith(failed ? 1 : 0);
    });
}
