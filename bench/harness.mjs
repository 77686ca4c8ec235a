// The installed command in a temporary home, and ways to time it.
import { execFile, execFileSync, spawn } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { promisify } from "node:util";

export const root = fs.mkdtempSync("/var/tmp/vibebox-bench-");
export const command = path.join(root, "prefix/bin/vibebox");

const npm = (...args) =>
  execFileSync("npm", [...args, "--ignore-scripts", "--loglevel=error", "--no-update-notifier"], {
    encoding: "utf8",
  }).trim();
npm(
  "install",
  "--global",
  "--prefix",
  path.join(root, "prefix"),
  path.join(root, npm("pack", "--pack-destination", root)),
);
process.env.npm_config_registry = npm("config", "get", "registry");
process.env.HOME = path.join(root, "home");
process.env.XDG_CACHE_HOME = process.env.VIBEBOX_TEST_CACHE ?? path.join(root, "cache");
process.env.TERM = "xterm-256color";

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Returns the seconds that a program took. Rejects if the program fails. */
export function time(program, args, options = {}) {
  const started = performance.now();
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"], ...options });
  let errors = "";
  child.stdout.resume();
  child.stderr.on("data", (chunk) => {
    errors += chunk;
  });
  return new Promise((resolve, reject) => {
    child.on("close", (code) =>
      code === 0
        ? resolve((performance.now() - started) / 1000)
        : reject(new Error(`${program} ${args.join(" ")}: ${errors}`)),
    );
  });
}

/** Interleaves the measurements, so that changes in the machine's load affect all of them alike. */
export async function mediansInTurn(count, ...measures) {
  const samples = measures.map(() => []);
  for (let at = 0; at < count; at++)
    for (const [side, measure] of measures.entries()) samples[side].push(await measure(at));
  return samples.map((taken) => taken.sort((one, other) => one - other)[count >> 1]);
}

export const median = async (count, measure) => (await mediansInTurn(count, measure))[0];

/** Creates a project. Returns a function that times a vibebox command in that project. */
export function project(name, ...lines) {
  const dir = path.join(process.env.HOME, name);
  fs.mkdirSync(dir, { recursive: true });
  const tools = lines.some((line) => line.startsWith("box.tools")) ? [] : ["box.tools = []"];
  fs.writeFileSync(
    path.join(dir, "vibebox.toml"),
    ["supervisor.auto_shutdown_ms = 3600000", ...tools, ...lines].join("\n"),
  );
  const output = (...args) =>
    execFileSync(command, args, { cwd: dir, encoding: "utf8", stdio: ["ignore", "pipe", "ignore"] }).trim();
  return Object.assign((...args) => time(command, args, { cwd: dir }), { dir, output });
}

export const waitForSystemd = (box) => box("exec", "sh", "-c", "until systemctl is-system-running; do sleep 1; done");

export async function trivialJob(box, ...flags) {
  const started = performance.now();
  const { stdout: id } = await promisify(execFile)(command, ["job", "run", ...flags, "--", "true"], { cwd: box.dir });
  await box("job", "wait", id.trim());
  return (performance.now() - started) / 1000;
}

export function fill(dir, count) {
  for (let at = 0; at < count; at++) {
    if (at % 50 === 0) fs.mkdirSync(path.join(dir, `src/${Math.floor(at / 2500)}/${at}`), { recursive: true });
    fs.writeFileSync(
      path.join(dir, `src/${Math.floor(at / 2500)}/${at - (at % 50)}/${at}.js`),
      `export const value = ${at};\n`,
    );
  }
}

const seconds = (value) => (value < 1 ? `${Math.round(value * 1000)} ms` : `${value.toFixed(1)} s`);

export const row = (...cells) => console.log(`| ${[...cells, "", "", "", ""].slice(0, 5).join(" | ")} |`);

export const verdict = (value, limit, unit) => `${limit}${unit}: ${value <= limit ? "met" : "**missed**"}`;

/** One line of the table: a time, or a time and its baseline, with the highest allowed ratio. */
export function report(name, ours, against, theirs, limit) {
  if (!against) row(name, seconds(ours));
  else
    row(
      name,
      seconds(ours),
      `${against}: ${seconds(theirs)}`,
      `${(ours / theirs).toFixed(ours < theirs / 10 ? 3 : 2)}×`,
      limit ? verdict(ours / theirs, limit, "×") : "",
    );
}
