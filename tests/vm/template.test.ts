// Guests start from the saved memory of one boot, and still share nothing.
import fs from "node:fs";
import path from "node:path";
import { beforeAll, expect, it } from "vitest";
import { longTest } from "../support/long.ts";
import { Home, suite } from "../support/project.ts";

// No other test uses this size, so this file has a template of its own.
const SIZE = "box.ram_mb = 640";
const SECRET = "a-secret-of-the-first-project";
const home = new Home();
const templates = path.join(suite.cache, "vibebox/templates");
const names = () => fs.readdirSync(templates).filter((name) => !name.endsWith(".new"));
const memorySize = (name) => {
  const { runs } = JSON.parse(fs.readFileSync(path.join(templates, name, "template.json"), "utf8")).template.memory;
  return Math.ceil(runs.at(-1)[0] / 2 ** 27) * 128;
};
const ownTemplate = () => path.join(templates, names().find((name) => memorySize(name) === 640) ?? "none");

async function startOf(project, env = {}) {
  const { code, stderr } = await project.run(["exec", "true"], { env: { VIBEBOX_DEBUG: "1", ...env } });
  expect(code, stderr).toBe(0);
  return /template loaded|kernel booted|memory loaded/.exec(stderr)[0];
}

let firstStart: string;

beforeAll(async () => {
  fs.rmSync(ownTemplate(), { recursive: true, force: true });
  const first = home.project(SECRET, SIZE, `box.env = ["TOKEN=${SECRET}"]`).write({ "secret.txt": SECRET });
  firstStart = await startOf(first);
  await first.sh("cp secret.txt ~; sync");
  await first.ok("stop", "--power-off");
});

it("is made after the first real boot, and has no byte of that project's", () => {
  expect(firstStart).toBe("kernel booted");
  const memory = fs.readFileSync(path.join(ownTemplate(), "memory"));
  expect(memory.includes("vibebox-guestd")).toBe(true);
  expect(memory.includes(SECRET)).toBe(false);
  expect(fs.readFileSync(path.join(ownTemplate(), "devices")).includes(SECRET)).toBe(false);
});

it("gives each guest its own disk, random state, boot id, machine id and keys", async () => {
  const facts = [];
  for (const [name, diskGb] of [
    ["one", 3],
    ["two", 7],
  ]) {
    const project = home.project(name, SIZE, `box.disk_gb = ${diskGb}`);
    expect(await startOf(project)).toBe("template loaded");
    const [bytes, processors, ...own] = (
      await project.sh(`
        sudo blockdev --getsize64 /dev/vda; nproc
        head -c 16 /dev/urandom | base64; cat /proc/sys/kernel/random/boot_id /etc/machine-id
        sudo cat /proc/sys/net/ipv4/tcp_fastopen_key /proc/sys/net/core/netdev_rss_key | grep '[1-9a-f]' || echo "no key yet in $PWD"
        grep stack /proc/self/maps`)
    ).split("\n");
    expect([Number(bytes), processors]).toEqual([diskGb * 2 ** 30, "2"]);
    await project.ok("ssh-config");
    const keys = fs.readdirSync(project.instance("ssh")).map((file) => project.instance("ssh", file));
    facts.push([...own, ...keys.map((file) => fs.readFileSync(file, "utf8"))]);
    await project.ok("stop", "--power-off");
  }
  expect(facts[0].length).toBeGreaterThan(5);
  expect(facts[0].filter((fact) => facts[1].includes(fact))).toEqual([]);
});

longTest("is dropped for a real boot when it is damaged, and made again", async () => {
  const project = home.project("one", SIZE, "box.disk_gb = 3");
  const memory = path.join(ownTemplate(), "memory");
  fs.writeFileSync(memory, "damage", { flag: "r+" });
  expect(await startOf(project)).toBe("kernel booted");
  await project.ok("stop", "--power-off");
  expect(fs.readFileSync(memory).subarray(0, 6).toString()).not.toBe("damage");
});
