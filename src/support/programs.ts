// Starts vibebox's own helper programs as separate Node processes.
import { type ChildProcess, type SpawnOptions, spawn } from "node:child_process";
import path from "node:path";
import { PACKAGE_ROOT } from "./files.ts";

export type Program = "supervisor/main" | "checkpoints/take" | "jobs/runner" | "jobs/follower" | "tools/fetch";

/** The program's working directory is outside any project. */
export function spawnProgram(name: Program, args: string[], options: SpawnOptions = {}): ChildProcess {
  // With this variable set, Node loads every certificate at start-up, which is slow. So the value is passed
  // under another name, as bin/vibebox.js does.
  const { NODE_EXTRA_CA_CERTS = "", ...env } = process.env;
  return spawn(process.execPath, [path.join(PACKAGE_ROOT, "dist", `${name}.js`), ...args], {
    cwd: "/",
    env: { ...env, VIBEBOX_HELD_CA_CERTS: NODE_EXTRA_CA_CERTS },
    ...options,
  });
}
