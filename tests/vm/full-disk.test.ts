// The host's disk is a small tmpfs here, mounted without root in a namespace of the test's own.
import { spawn } from "node:child_process";
import fs from "node:fs";
import { afterAll, expect, it } from "vitest";
import { collect, eventually, Home, suite } from "../support/project.ts";

const home = new Home();
const project = home.project("app", "box.ram_mb = 512");
const state = home.path(".vibebox");
fs.mkdirSync(state, { mode: 0o700 });
// The base is copied in, since no hard link crosses file systems.
const mount = 'mount -t tmpfs -o size=1600m,mode=700 none "$0" && echo ready && exec cat';
const holder = collect(spawn("unshare", ["--map-current-user", "--keep-caps", "--mount", "sh", "-c", mount, state]));
afterAll(() => void holder.stdin.end());

function inside(...command) {
  const enter = ["--target", String(holder.pid), "--user", "--mount", "--preserve-credentials", `--wd=${project.dir}`];
  return collect(
    spawn("nsenter", [...enter, "sh", "-c", 'cd "$0" && exec "$@"', project.dir, ...command], { env: project.env }),
  );
}
const vibebox = (...args) => inside(suite.command, ...args);
const fill = (spare) =>
  inside("sh", "-c", `fallocate -l $(($(df --output=avail -B1 "$0" | tail -1) - ${spare})) "$0/filler"`, state).done;
const free = () => inside("rm", `${state}/filler`).done;

it("pauses on a full host disk, says why, and goes on when there is room", async () => {
  await eventually(() => expect(holder.text("stdout")).toBe("ready\n"));
  expect(await vibebox("exec", "true").done).toMatchObject({ code: 0 });
  await fill(5e6);
  const writer = vibebox(
    "exec",
    "sh",
    "-c",
    "yes | head -c 30M >~/big; sync; echo 3 | sudo tee /proc/sys/vm/drop_caches >/dev/null; grep -c y ~/big",
  );
  await eventually(() => expect(writer.text("stderr")).toContain("the host's disk is full"));
  await free();
  expect(await writer.done).toMatchObject({ code: 0, stdout: `${15 << 20}\n` });
});

it("loses no data when there is no room to save memory", async () => {
  await vibebox("exec", "sh", "-c", "echo safe >~/unsynced").done;
  await fill(20e6);
  expect((await vibebox("stop").done).code).toBe(0);
  expect(JSON.parse((await vibebox("list", "--json").done).stdout)).toMatchObject([
    { state: "stopped", storage: { savedMemoryBytes: 0 } },
  ]);
  await free();
  expect((await vibebox("exec", "cat", "../unsynced").done).stdout).toBe("safe\n");
  await vibebox("stop", "--power-off").done;
});
