import path from "node:path";
import type { Command } from "commander";
import { findId } from "../../store/sessions.ts";
import { whileStopped } from "../../supervisor/stop.ts";
import { forgetTripped, restoreTripped, trippedFiles } from "../../workspace/tripwire.ts";
import { confirm } from "../confirm.ts";
import { say } from "../output.ts";
import type { Context } from "../program.ts";

export function register(program: Command, context: Context): void {
  program
    .command("restore")
    .description("on macOS: put back the config and the git hooks and settings that changed while the sandbox ran")
    .option("--keep", "accept the changes as your own")
    .option("-y, --yes", "do not ask")
    .action(async ({ keep, yes }: { keep?: boolean; yes?: boolean }) => {
      const { directory } = context.project();
      const id = findId(directory);
      const files = id ? [...trippedFiles(id).keys()].map((file) => path.relative(directory, file)) : [];
      if (!id || !files.length) return say("nothing to restore");
      say(keep ? "keeping these as they are:" : "restore stops the sandbox, and puts these back as they were:", files);
      if (keep) return forgetTripped(id);
      await confirm("Restore them?", yes);
      await whileStopped(id, { powerOff: true }, () => restoreTripped(id, directory));
      say("restored");
    });
}
