// Unpacking packages: in a local folder against the guest's own disk, and on the share against the host.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { copyPackages, inGuest, serverFile } from "./files.mjs";
import { fill, mediansInTurn, project, report, row, verdict, waitForSystemd } from "./harness.mjs";

const DISK = "/var/tmp/app";
const HOST_ROUNDS = 10;
/** A lookup, the creation, two writes, the times and the deletion. */
const REQUESTS_PER_ENTRY = 6;
const TICKS_PER_SECOND = 100;

const unpackAndDelete = (archive) => `mkdir out; tar -xf ${archive} -C out; rm -r out`;

function serverSeconds() {
  const [user, system] = serverFile("stat").split(") ")[1].split(" ").slice(11, 13);
  return (Number(user) + Number(system)) / TICKS_PER_SECOND;
}

function hostSeconds(folder, script) {
  const timed = `TIMEFORMAT='%3U %3S'; { time for _ in $(seq ${HOST_ROUNDS}); do ${script}; done; } 2>&1`;
  const [user, system] = execFileSync("bash", ["-ec", timed], { cwd: folder, encoding: "utf8" }).split(" ");
  return (Number(user) + Number(system)) / HOST_ROUNDS;
}

export async function measureServerCpu() {
  const box = project("server-cpu");
  const source = path.join(box.dir, "../packages");
  copyPackages(source);
  execFileSync("tar", ["-cf", path.join(box.dir, "tree.tar"), "tree"], { cwd: source });
  await box("exec", "cp", "tree.tar", "/var/tmp/");
  await waitForSystemd(box);
  const serverCpuFor = (script) => () => {
    const before = serverSeconds();
    inGuest(box, ".", script)();
    return serverSeconds() - before;
  };
  const entries = fs.readdirSync(path.join(source, "tree"), { recursive: true }).length;
  const [server, floor, host] = await mediansInTurn(
    3,
    serverCpuFor(unpackAndDelete("/var/tmp/tree.tar")),
    serverCpuFor(`python3 -c 'import os; [os.statvfs(".") for _ in range(${entries * REQUESTS_PER_ENTRY})]'`),
    () => hostSeconds(source, unpackAndDelete(`${box.dir}/tree.tar`)),
  );
  report("the server's CPU for `tar x`, then `rm -r`", server, "the same on the host", host, 15);
  report("its CPU for as many requests that do next to nothing", floor, "the same", host);
}

export async function measureDependencies() {
  const box = project("dependencies", 'box.tools = ["node"]');
  copyPackages(box.dir);
  fs.writeFileSync(path.join(box.dir, "package.json"), JSON.stringify({ dependencies: { express: "5.1.0" } }));
  const npm = "npm --no-audit --no-fund --no-update-notifier";
  await box(
    "exec",
    "sh",
    "-ec",
    `tar -cf /var/tmp/tree.tar tree; ${npm} install; mkdir ${DISK}; cp package*.json ${DISK}`,
  );
  await waitForSystemd(box);
  const compare = async (name, folder, script) => {
    const [local, disk] = await mediansInTurn(3, ...[".", DISK].map((top) => inGuest(box, `${top}/${folder}`, script)));
    report(name, local, "the guest's disk", disk, 1.3);
  };
  await compare("`npm ci` from a warm cache", ".", `${npm} ci --offline`);
  await compare("`tar x`, then `rm -r`, in node_modules", "node_modules", unpackAndDelete("/var/tmp/tree.tar"));
}

const FORKED_FILES = 30_000;

const usedMegabytes = () => Number(execFileSync("du", ["-smx", process.env.HOME], { encoding: "utf8" }).split("\t")[0]);

/** Both projects have been entered, and have the same 2,000 files of their own. */
export async function measureForkedDependencies() {
  const boxes = ["with", "without"].map((name) => project(`fork-${name}`));
  for (const { dir } of boxes) fill(dir, 2000);
  for (let at = 0; at < FORKED_FILES; at++) {
    // Real packages have about ten files to a folder.
    const folder = path.join(boxes[0].dir, `node_modules/p${Math.floor(at / 100)}/${Math.floor(at / 10)}`);
    fs.mkdirSync(folder, { recursive: true });
    fs.writeFileSync(path.join(folder, `${at}.js`), `exports.value = ${at};\n`.repeat(500));
  }
  const stopAll = () => boxes[0]("stop", "--all", "--power-off");
  const usesDependency = ["sh", "-c", "test ! -d node_modules || cat node_modules/p0/0/0.js"];
  for (const box of boxes) await box("exec", ...usesDependency);
  const newFork = (box) => (at) => stopAll().then(() => box("fork", `new-${at}`, "--", ...usesDependency));
  const [heavy, light] = await mediansInTurn(5, ...boxes.map(newFork));
  report("a new fork, with 30,000 dependency files", heavy, "with none", light, 1.5);
  await stopAll();
  const before = usedMegabytes();
  await newFork(boxes[0])("last").then(stopAll);
  const megabytes = usedMegabytes() - before;
  row("its new disk space", `${megabytes} MB`, "", "", verdict(megabytes, 50, " MB"));
}
