import fs from "node:fs";
import { describe, expect, it } from "vitest";
import { eventually, Home, isAlive, sleep } from "../support/project.ts";

const home = new Home();
const project = home.project("app", "box.ram_mb = 512");

describe("a resumed guest", () => {
  it("is the same boot, with its tmux sessions, open files and the right time", async () => {
    project.write({ "sub/kept": "kept\n", edited: "old\n", replaced: "old\n", deleted: "old\n" });
    const boot = await project.bootId();
    await project.sh(`tmux new -d -s work -c "$PWD/sub" bash
      tmux send-keys 'exec 3>>kept 4>>../replaced 5>>../deleted; touch /tmp/opened' Enter
      until [ -e /tmp/opened ]; do sleep 0.2; done; sudo date -s '-1 day'`);
    await project.ok("stop");
    const session = await project.session();
    expect([session.state, session.storage.savedMemoryBytes > 1e7]).toEqual(["suspended", true]);
    expect(await project.ok("explain")).toMatch(/saved memory +\d+ MB/);

    project.write({ edited: "new\n" });
    // Deleting first lets the new file take the old one's inode number.
    for (const name of ["replaced", "deleted"]) fs.rmSync(project.path(name));
    project.write({ replaced: "new\n", unrelated: "new\n" });
    expect(await project.bootId()).toBe(boot);
    expect(Math.abs(Number(await project.sh("date +%s")) - Date.now() / 1000)).toBeLessThan(30);
    await project.sh(
      "tmux send-keys 'echo more >&3; echo wrong >&4; echo wrong >&5; cat kept ../edited ../replaced >../seen' Enter",
    );
    await eventually(() => expect(project.read("seen")).toBe("kept\nmore\nnew\nnew\n"));
    expect([project.read("unrelated"), project.has("deleted")]).toEqual(["new\n", false]);
  });

  it("uses saved memory once, and never with a disk that has moved on", async () => {
    await project.ok("stop");
    fs.cpSync(project.instance("saved"), home.path("saved-copy"), { recursive: true });
    const boot = await project.bootId();
    expect(fs.existsSync(project.instance("saved/saved.json"))).toBe(false);
    await project.sh("echo later >~/later");
    await project.ok("stop");
    fs.cpSync(home.path("saved-copy"), project.instance("saved"), { recursive: true });
    expect(await project.run(["exec", "cat", "../later"])).toMatchObject({
      stdout: "later\n",
      stderr: expect.stringContaining("the disk has changed"),
    });
    expect(await project.bootId()).not.toBe(boot);
  });
});

describe("saved memory", () => {
  const flip = (name) => () => {
    const bytes = fs.readFileSync(project.instance("saved", name));
    bytes[bytes.length >> 1] ^= 1;
    fs.writeFileSync(project.instance("saved", name), bytes);
  };

  it.each([
    ["its pages are damaged", flip("memory")],
    ["its devices are missing", () => fs.rmSync(project.instance("saved/devices"))],
    ["the plan differs", () => project.configure("box.ram_mb = 512", 'box.hide = ["x"]')],
  ])("is dropped when %s, and no file is lost", async (name, damage) => {
    const boot = await project.sh(`echo "${name}" >~/unsynced; cat /proc/sys/kernel/random/boot_id`);
    await project.ok("stop");
    damage();
    expect(await project.run(["exec", "cat", "../unsynced"])).toMatchObject({
      stdout: `${name}\n`,
      stderr: expect.stringContaining("booting afresh"),
    });
    expect(await project.bootId()).not.toBe(boot);
  });

  const size = (name) => fs.statSync(project.instance("saved", name), { throwIfNoEntry: false })?.size ?? 0;
  const spinUntil = async (check) => {
    for (const end = Date.now() + 60_000; !check(); await sleep(1)) expect(Date.now()).toBeLessThan(end);
  };

  it("loses no data to kill -9 while it is written, or while it is loaded", async () => {
    await project.sh("echo saving >~/unsynced");
    const processes = project.processes();
    const stopping = project.run(["stop"]);
    await spinUntil(() => size("memory") > 0);
    process.kill(processes[0].pid, "SIGKILL");
    await stopping;
    expect(await project.sh("cat ~/unsynced; echo loading >~/unsynced")).toBe("saving");

    await project.ok("stop");
    const entering = project.run(["exec", "cat", "../unsynced"]);
    await spinUntil(() => size("saved.json") === 0);
    process.kill(project.processes()[0].pid, "SIGKILL");
    await entering;
    expect(await project.sh("cat ~/unsynced")).toBe("loading");
    expect(processes.filter(({ pid }) => isAlive(pid))).toEqual([]);
  });

  it("stays within its budget, the oldest going first", async () => {
    await project.ok("stop");
    const { savedMemoryBytes } = (await project.session()).storage;
    const other = home.project("other", "box.ram_mb = 512");
    const env = { VIBEBOX_SAVED_MEMORY_MB: String(Math.ceil((savedMemoryBytes * 1.4) / 2 ** 20)) };
    await other.run(["exec", "true"], { env });
    await other.ok("stop");
    expect([(await project.session()).state, (await other.session()).state]).toEqual(["stopped", "suspended"]);
    await other.ok("stop", "--power-off");
    expect(await other.session()).toMatchObject({ state: "stopped", storage: { savedMemoryBytes: 0 } });
  });
});

describe("what the guest frees", () => {
  it("goes back to the host: memory and disk", async () => {
    await project.ok("exec", "true");
    const qemu = project.processes().find(({ args }) => args.startsWith("qemu-system"));
    const used = (file) => (fs.statSync(file).blocks * 512) / 2 ** 20;
    const sizes = () => [used(`/proc/${qemu.pid}/root/memory/guest`), used(project.instance("machine/disk.qcow2"))];
    await project.sh("yes | head -c 200M >~/big; sync");
    const [memory, disk] = sizes();
    await project.sh("rm ~/big; sync");
    await eventually(() => expect([memory - sizes()[0] > 120, disk - sizes()[1] > 150]).toEqual([true, true]));
  });
});
