import type { Command } from "commander";
import { stopSession } from "../../sdk/sessions.ts";
import { findId, sessionIds } from "../../store/sessions.ts";
import { say } from "../output.ts";
import type { Context } from "../program.ts";

export function register(program: Command, context: Context): void {
  program
    .command("stop")
    .description("stop the sandbox now, saving its memory for the next entry")
    .option("--all", "stop every sandbox")
    .option("--power-off", "shut the guest down, and keep no saved memory")
    .action(async ({ all, powerOff }: { all?: boolean; powerOff?: boolean }) => {
      const ids = all ? sessionIds() : [findId(context.project().directory) ?? []].flat();
      const stopped = (await Promise.all(ids.map((id) => stopSession(id, { powerOff })))).filter(Boolean).length;
      say(stopped === 0 ? "nothing was running" : stopped === 1 ? "stopped" : `stopped ${stopped} sandboxes`);
    });
}
