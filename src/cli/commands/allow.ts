import path from "node:path";
import type { Command } from "commander";
import type { Project } from "../../config/project.ts";
import { VibeboxError } from "../../support/errors.ts";
import { ask } from "../confirm.ts";
import { announce, print, say } from "../output.ts";
import type { Context } from "../program.ts";

const approvals = (): typeof import("../../sdk/approve.ts") => require("../../sdk/approve.js");

export async function askToAllow(project: Project): Promise<void> {
  const { asks, approve } = await approvals().accessRequest(project);
  say(`${path.basename(project.configPath)} needs your approval. It lets the sandbox:`, asks);
  if (!(await ask("Allow this?")))
    throw new VibeboxError("approval_required", "not approved, so the sandbox was not started");
  await approve();
}

export function register(program: Command, context: Context): void {
  program
    .command("allow")
    .description("print the access that vibebox.toml asks for, and approve it")
    .action(async () => {
      const { grants, approve } = await approvals().accessRequest(context.project());
      await approve(announce);
      if (grants.length) print("Approved. The sandbox may:", ...grants.map((grant) => `  ${grant}`));
      else print("Approved. The config asks for nothing beyond the defaults.");
    });
}
