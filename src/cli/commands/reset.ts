import path from "node:path";
import type { Command } from "commander";
import { resetProject } from "../../sdk/sessions.ts";
import { MARKER } from "../../store/marker.ts";
import { instanceFolder } from "../../store/paths.ts";
import { findId } from "../../store/sessions.ts";
import { entryAt, spaceUsed } from "../../support/files.ts";
import { formatBytes } from "../../support/text.ts";
import { confirm } from "../confirm.ts";
import { say } from "../output.ts";
import type { Context } from "../program.ts";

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
      await confirm("Delete them?", yes);
      await resetProject(directory, id);
      say("reset");
    });
}
