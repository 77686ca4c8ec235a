import { execFileSync } from "node:child_process";
import { expect } from "vitest";
import { eventually } from "./project.ts";

export const TICK = "while sleep 0.2; do echo tick; done";

/** Short ways to drive a project's jobs. Each job that `start` makes gets the `common` flags. */
export function jobsOf(project, common = []) {
  const events = async (job) => (await project.ok("job", "logs", job, "--json")).trim().split("\n").map(JSON.parse);
  const output = async (job) => (await events(job)).map(({ type, text }) => (type === "output" ? text : "")).join("");
  return {
    events,
    output,
    start: async (name, script, ...flags) =>
      (await project.ok("job", "run", "--name", name, ...common, ...flags, "--", "bash", "-ec", script)).trim(),
    statuses: async () =>
      Object.fromEntries((await project.json("job", "list")).map(({ name, status }) => [name, status])),
    result: async (job) => JSON.parse((await project.run(["job", "wait", job, "--json"])).stdout),
    untilTick: (job) => eventually(async () => expect(await output(job)).toContain("tick"), 180_000),
  };
}

/** The processes of these programs that work for this job. */
export const processesOf = (id, programs = "runner|main") =>
  execFileSync("pgrep", ["-f", `(${programs})\\.js.* ${id}$`], { encoding: "utf8" })
    .trim()
    .split("\n")
    .map((pid) => ({ pid: Number(pid) }));
