// What every JobExecutor must do. tests/vm/jobs.test.ts runs this on this host, and tests/cluster/ on a cluster.
import fs from "node:fs";
import { describe, expect, it } from "vitest";
import { jobsOf, TICK } from "./jobs.ts";
import { eventually } from "./project.ts";

/**
 * `newProject(name, ...lines)` makes a project that runs one job at a time, and `flags` send a job to the executor.
 * `leftOf(project, id)` lists what the executor still has of a job.
 */
export function jobContract({ newProject, flags = [], leftOf }) {
  describe("a job", () => {
    it("runs on a private copy, and ends in one result that can be applied", async () => {
      const project = (await newProject("app", 'box.hide = [".env"]'))
        .write({
          "lines.txt": "1\n2\n3\n",
          gone: "",
          "was-a-folder/file": "",
          ".env": "hidden",
          ".gitignore": "node_modules\n*.log\n",
          "node_modules/dep": "dependency\n",
        })
        .commitAll();
      const { start, output } = jobsOf(project, flags);
      const script = `cat node_modules/dep; test ! -s .env; sed -i s/^2/two/ lines.txt; rm -r gone was-a-folder
        mkdir -p new sub/.git; printf '\\0\\377' >new/file; chmod +x new/file; echo x >debug.log; echo x >sub/.git/config
        ln -s /etc was-a-folder; touch -- '-é \\"'`;
      const id = await start("edit", script, "--check", "test -x new/file");
      const followed = (await project.ok("job", "logs", id, "-f", "--json")).trim().split("\n").map(JSON.parse);
      expect(followed.map(({ type }) => type).filter((type) => type !== "notice")).toEqual([
        ...["queued", "started", "attempt", "output", "check", "result"],
      ]);
      expect(followed.at(-1)).toMatchObject({ status: "succeeded", exitCode: 0, check: "passed" });
      expect(followed.at(-1).filesChanged).toEqual([
        ...['-é \\"', "debug.log", "gone", "lines.txt", "new/file", "sub/", "was-a-folder", "was-a-folder/file"],
      ]);
      expect([await output("edit"), project.git("status", "-s")]).toEqual(["dependency\n", ""]);
      expect(await project.ok("job", "diff", "edit")).toContain("-2\n+two\n");

      // tests/host/jobs.test.ts has the details, on jobs that never ran in a guest.
      await project.ok("job", "apply", "edit");
      expect(project.shell("test -x new/file; readlink was-a-folder; cat lines.txt")).toBe("/etc\n1\ntwo\n3");
      expect([...fs.readFileSync(project.path("new/file"))]).toEqual([0, 255]);
      await project.ok("job", "discard", "edit");
      expect(await leftOf(project, id)).toEqual([]);
    });

    it("waits past max_parallel, while the running job is entered, read, paused and resumed", async () => {
      const project = await newProject("paused");
      const { start, statuses, events, output, result, untilTick } = jobsOf(project, flags);
      await start("long", `echo started >>runs; sync; ${TICK}`);
      await start("waiting", "true");
      await start("unwanted", "true");
      await project.ok("job", "cancel", "unwanted");
      await untilTick("long");
      expect(await statuses()).toEqual({ long: "running", waiting: "queued", unwanted: "cancelled" });
      expect(await project.run(["job", "attach", "long"], { input: "cat runs; touch entered" })).toMatchObject({
        stdout: "started\n",
      });
      expect(await project.ok("job", "diff", "long")).toContain("+started\n");

      // A pause shows only as missing output, so this waits until the log's last event is many ticks old.
      const silentFor = (ms) =>
        eventually(async () => {
          const log = await events("long");
          expect(log.map(({ type }) => type)).toContain("paused");
          expect(Date.now() - Date.parse(log.at(-1).time)).toBeGreaterThan(ms);
        });
      await project.ok("job", "pause", "long");
      await silentFor(1500);
      const before = await output("long");
      await silentFor(3500);
      expect([await output("long"), (await statuses()).long]).toEqual([before, "paused"]);
      await project.ok("job", "resume", "long");
      await eventually(async () => expect(await output("long")).not.toBe(before));
      for (const job of ["waiting", "long"]) await project.ok("job", "cancel", job);
      expect(await result("long")).toMatchObject({ status: "cancelled", filesChanged: ["entered", "runs"] });
    });

    it("is retried from its work so far, and starts the next job when it ends", async () => {
      const project = await newProject("retried");
      const { start, result } = jobsOf(project, flags);
      await start("twice", "echo run >>runs; exit $(wc -l <runs)");
      await start("next", "sleep 600", "--timeout", "1s");
      expect(await result("twice")).toMatchObject({ status: "failed", exitCode: 1 });
      expect(await project.run(["job", "wait", "next"])).toMatchObject({
        code: 1,
        stdout: expect.stringContaining("timed-out"),
      });
      const retry = (await project.ok("job", "retry", "twice")).trim();
      expect(await result(retry)).toMatchObject({ status: "failed", exitCode: 2, filesChanged: ["runs"] });
      expect(await project.ok("job", "diff", retry)).toContain("+run\n+run\n");
    });

    it("times out during its set-up too", async () => {
      const project = await newProject("hung", 'box.local = ["gen/out"]', 'box.setup = "sleep 600"');
      const { start, result } = jobsOf(project, flags);
      await project.ok("allow");
      await start("hung", "true", "--timeout", "1s");
      expect((await result("hung")).status).toBe("timed-out");
    });
  });
}
