import { describe, expect, it } from "vitest";
import { jobContract } from "../support/job-contract.ts";
import { jobsOf, processesOf, TICK } from "../support/jobs.ts";
import { allExited, eventually, Home } from "../support/project.ts";

const home = new Home();
const newProject = (name, ...lines) => home.project(name, "jobs.max_parallel = 1", "box.ram_mb = 512", ...lines);

jobContract({ newProject, leftOf: (_, id) => [`.vibebox/instances/${id}`].filter((folder) => home.has(folder)) });

describe("a job on this host", () => {
  it("starts from the project's own disk, outlasts `stop`, and is interrupted when it is killed", async () => {
    const project = newProject("killed");
    const { start, statuses, events, output, untilTick } = jobsOf(project);
    await project.sh("echo installed >~/tool");
    const id = await start("long", `cat ~/tool; echo started >>runs; sync; ${TICK}`);
    await start("waiting", "true");
    await project.ok("stop");
    await untilTick("long");
    expect(await output("long")).toMatch(/^installed\n/);
    const processes = processesOf(id);
    for (const { pid } of processes) process.kill(pid, "SIGSTOP");
    for (const { pid } of processes) process.kill(pid, "SIGKILL");
    await eventually(async () => expect(await statuses()).toMatchObject({ long: "interrupted", waiting: "queued" }));
    expect((await events("long")).at(-1)).toMatchObject({ type: "result", filesChanged: ["runs"] });
    await project.ok("job", "wait", "waiting");
  });
});

describe("a queued job", () => {
  it("stays queued through `stop --all`, then runs with its own variables and reports a failed set-up", async () => {
    const project = newProject("stopped", 'box.env = ["PASS"]', 'box.local = ["gen/out"]', 'box.setup = "exit 3"');
    const { statuses, result } = jobsOf(project);
    const queue = async (PASS, ...command) => {
      const { code, stdout } = await project.run(["job", "run", "--name", PASS, "--", ...command], { env: { PASS } });
      expect(code).toBe(0);
      return stdout.trim();
    };
    await project.ok("allow");
    const first = await queue("first", "sleep", "600");
    await queue("second", "sh", "-c", "echo $PASS >passed");
    await eventually(async () => expect(await project.ok("job", "logs", "first", "--json")).toContain('"attempt"'));
    const processes = processesOf(first);
    await project.ok("stop", "--all");
    // A runner that starts the next job does so just before it exits.
    await allExited(processes);
    expect(await statuses()).toEqual({ first: "interrupted", second: "queued" });

    expect(await result("second")).toMatchObject({
      filesChanged: ["passed"],
      error: expect.stringContaining("set-up"),
    });
    expect(await project.ok("job", "diff", "second")).toContain("+second\n");
  });
});
