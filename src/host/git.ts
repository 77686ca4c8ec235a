// Runs the host's git so that nothing in a repository can make it run a program or reach the network.
import { type ChildProcess, spawn } from "node:child_process";
import fs from "node:fs";
import { decode, encode } from "../support/bytes.ts";
import { rawOutputOf } from "../support/processes.ts";

const INERT = [
  "core.fsmonitor=false",
  "core.hooksPath=/dev/null",
  "core.attributesFile=/dev/null",
  "gc.auto=0",
  "maintenance.auto=false",
].flatMap((setting) => ["-c", setting]);

/** For a repository of vibebox's own, where the user's settings have no say either. */
export const UNCONFIGURED = {
  GIT_CONFIG_GLOBAL: "/dev/null",
  GIT_CONFIG_NOSYSTEM: "1",
  GIT_CONFIG_COUNT: "0",
  GIT_CONFIG_PARAMETERS: "",
  GIT_ATTR_NOSYSTEM: "1",
};

export interface GitOptions {
  /** The folder to run in. */
  folder: string;
  env?: NodeJS.ProcessEnv;
  input?: string | Buffer;
  timeoutMs?: number;
}

export function spawnGit(args: readonly string[], { folder, env, timeoutMs }: GitOptions): ChildProcess {
  const inherited = Object.entries(process.env).filter(([name]) => !/^GIT_(?!CONFIG|AUTHOR_|COMMITTER_)/.test(name));
  const fixed = {
    GIT_ALLOW_PROTOCOL: "none",
    GIT_NO_LAZY_FETCH: "1",
    GIT_TERMINAL_PROMPT: "0",
    GIT_OPTIONAL_LOCKS: "0",
    LC_ALL: "C",
  };
  // Node can hand a child only UTF-8, so any other folder is reached through a descriptor.
  const fd = folder.isWellFormed() ? undefined : fs.openSync(encode(folder), "r");
  try {
    return spawn("git", [...INERT, ...args], {
      cwd: fd === undefined ? folder : `/proc/${process.pid}/fd/${fd}`,
      timeout: timeoutMs,
      env: { ...Object.fromEntries(inherited), ...fixed, ...env },
    });
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

export function gitBytes(args: readonly string[], options: GitOptions): Promise<Buffer> {
  const child = spawnGit(args, options);
  const { input = "" } = options;
  child.stdin?.on("error", () => {}).end(typeof input === "string" ? encode(input) : input);
  return rawOutputOf(child, "git_failed", `git ${args.find((arg) => /^[a-z][a-z-]*$/.test(arg))}`);
}

/** Git's output, without its last line break. */
export const git = async (args: readonly string[], options: GitOptions): Promise<string> =>
  decode(await gitBytes(args, options)).replace(/\n$/, "");
