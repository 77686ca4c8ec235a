import path from "node:path";
import type { Command } from "commander";
import type { Project } from "../../config/project.ts";
import { privatePairs, unfetchedCommits } from "../../sdk/git.ts";
import { resetProject } from "../../sdk/sessions.ts";
import { MARKER } from "../../store/marker.ts";
import { instanceFolder } from "../../store/paths.ts";
import { findId } from "../../store/sessions.ts";
import { attach } from "../../supervisor/attach.ts";
import { errorMessage } from "../../support/errors.ts";
import { entryAt, spaceUsed } from "../../support/files.ts";
import { formatBytes } from "../../support/text.ts";
import { confirm } from "../confirm.ts";
import { say } from "../output.ts";
import type { Context } from "../program.ts";

async function sayUnfetched(project: Project): Promise<void> {
  try {
    const pairs = await privatePairs(project);
    const { client } = await attach(project);
    const commits = await unfetchedCommits(client, pairs).finally(() => client.close());
    if (commits.length)
      say("these commits and stashes exist only in the guest; `vibebox git fetch` saves its branches:", commits);
  } catch (error) {
    say(
      `any commits that the guest made in a repository of its own go too (they cannot be listed: ${errorMessage(error)})`,
    );
  }
}

export function register(program: Command, context: Context): void {
  program
    .command("reset")
    .description("stop, then delete this project's sandbox; the project's files stay")
    .option("-y, --yes", "do not ask")
    .action(async ({ yes }: { yes?: boolean }) => {
      const { directory } = context.project();
      const id = findId(directory);
      const marker = path.join(directory, MARKER);
      const instance = id && entryAt(instanceFolder(id)) ? instanceFolder(id) : undefined;
      const doomed = [
        ...(instance
          ? [`${instance} (${formatBytes(spaceUsed(instance))}): all that was installed or written outside the shares`]
          : []),
        ...(entryAt(marker) ? [marker] : []),
      ];
      if (!doomed.length) return say("this project has no sandbox to reset");
      say("reset deletes the session and:", doomed);
      if (instance && entryAt(path.join(instance, "git"))) await sayUnfetched(context.project());
      await confirm("Delete them?", yes);
      await resetProject(directory, id);
      say("the sandbox is deleted; the next entry starts afresh");
    });
}
