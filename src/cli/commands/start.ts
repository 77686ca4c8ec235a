import type { Command } from "commander";
import { attachAsking } from "../enter.ts";
import { say } from "../output.ts";
import type { Context } from "../program.ts";

export function register(program: Command, context: Context): void {
  program
    .command("start")
    .description("keep the sandbox up until `vibebox stop`")
    .action(async () => {
      const { client } = await attachAsking(context.project());
      await client.request("hold", null);
      say("running until `vibebox stop`");
    });
}
