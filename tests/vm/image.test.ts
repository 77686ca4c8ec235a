import { execFileSync } from "node:child_process";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { describe, expect, it } from "vitest";
import { eventually, Home, isAlive, suite } from "../support/project.ts";
import { listen } from "../support/servers.ts";

const home = new Home();
home.env.XDG_CACHE_HOME = home.path("cache");
const project = home.project("app");
const images = home.path("cache/vibebox/images");
const shared = path.join(suite.cache, "vibebox/images");

describe("the first run", () => {
  it("builds the image once, with progress, though two start at once", () => {
    const said = suite.firstRuns.join("");
    expect(said.match(/base image: installing packages/g) ?? []).toHaveLength(suite.fresh ? 1 : 0);
  });

  it("leaves nothing that looks finished, and no process, when it is interrupted", async () => {
    const client = project.spawn(["exec", "true"]);
    await eventually(() => expect(client.text("stderr")).toContain("base image: downloading packages"));
    const processes = project.processes();
    client.kill("SIGINT");
    await eventually(() => expect(processes.filter(({ pid }) => isAlive(pid))).toEqual([]));
    expect(fs.existsSync(path.join(images, "base"))).toBe(false);
  });

  it("names the mirror that failed", async () => {
    const mirror = `http://127.0.0.1:${await listen(http.createServer((_, response) => response.writeHead(404).end()))}/debian`;
    const { code, stderr } = await project.run(["image", "build"], { env: { VIBEBOX_DEBIAN_MIRROR: mirror } });
    expect([code, stderr]).toEqual([1, expect.stringContaining(`could not build from ${mirror}`)]);
  });
});

describe("an instance", () => {
  const linkIn = (name) =>
    execFileSync("cp", ["-al", path.join(shared, name), fs.realpathSync(path.join(shared, name)), images]);

  it("is never purged from under a client", async () => {
    fs.rmSync(images, { recursive: true, force: true });
    fs.mkdirSync(images, { recursive: true });
    for (const name of ["base", "runtime", "keeper", "agent"]) linkIn(name);
    const client = project.spawn(["exec", "sh", "-c", "echo mine >~/data; echo ready; cat"]);
    await eventually(() => expect(client.text("stdout")).toBe("ready\n"));
    expect(await project.run(["purge-cache", "-y"])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(project.dir),
    });
    client.stdin.end();
    expect((await client.done).code).toBe(0);
  });

  it("keeps its data after `purge-cache`, beside a base that is not its own", async () => {
    expect(await project.ok("purge-cache", "-y")).toMatch(/^Freed \d/);
    expect(home.has("cache/vibebox")).toBe(false);
    // A newer base under the same recipe: were any of it read, the guest could not boot.
    const base = fs.readlinkSync(path.join(shared, "base"));
    home.write({
      [`cache/vibebox/images/${base}/base.raw`]: "other",
      [`cache/vibebox/images/${base}/kernel`]: "other",
    });
    fs.symlinkSync(base, path.join(images, "base"));
    expect(await project.sh("cat ~/data; rg --version >/dev/null")).toBe("mine");
  });
});
