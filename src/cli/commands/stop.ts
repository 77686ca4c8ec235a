import type { Command } from "commander";
import { instanceIds } from "../../store/instance.ts";
import { hasSaved } from "../../store/saved.ts";
import { findId } from "../../store/sessions.ts";
import { stopSession } from "../../supervisor/stop.ts";
import { say } from "../output.ts";
import type { Context } from "../program.ts";

export function register(program: Command, context: Context): void {
  program
    .command("stop")
    .description("stop the sandbox now, saving its memory for the next entry")
    .option("--all", "stop every sandbox, those of jobs too")
    .option("--power-off", "shut the guest down, and keep no saved memory")
    .action(async ({ all, powerOff }: { all?: boolean; powerOff?: boolean }) => {
      const ids = all ? instanceIds() : [findId(context.project().directory) ?? []].flat();
      const stopped = (await Promise.all(ids.map((id) => stopSession(id, { powerOff })))).filter(Boolean).length;
      say(
        stopped === 0
          ? "nothing was running"
          : stopped === 1 && !all
            ? ids.some(hasSaved)
              ? "stopped; the next entry resumes it"
              : "stopped"
            : `stopped ${stopped} ${stopped === 1 ? "sandbox" : "sandboxes"}`,
      );
    });
}
