// Runs the host's git so that nothing in a repository can make it run a program or reach the network.
import { type ChildProcess, spawn } from "node:child_process";
import fs from "node:fs";
import { decode, encode, splitFields } from "../support/bytes.ts";
import { VibeboxError } from "../support/errors.ts";
import { rawOutputOf, successOf } from "../support/processes.ts";
import { afterAwake } from "../support/time.ts";

const SAFE_SETTINGS = [
  "core.fsmonitor=false",
  "core.hooksPath=/dev/null",
  "core.attributesFile=/dev/null",
  "gc.auto=0",
  "maintenance.auto=false",
].flatMap((setting) => ["-c", setting]);

/** Variables that make git ignore the user's and the system's config, for repositories that vibebox owns. */
export const WITHOUT_USER_CONFIG = {
  GIT_CONFIG_GLOBAL: "/dev/null",
  // Before 2.32, git ignores that variable.
  HOME: "/nonexistent",
  XDG_CONFIG_HOME: "/nonexistent",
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
  /** In a process group of its own, which Ctrl-C at the terminal does not reach. */
  detached?: boolean;
}

export function spawnGit(args: readonly string[], { folder, env, timeoutMs, detached }: GitOptions): ChildProcess {
  const inherited = Object.entries(process.env).filter(([name]) => !/^GIT_(?!CONFIG|AUTHOR_|COMMITTER_)/.test(name));
  const fixed = {
    GIT_ALLOW_PROTOCOL: "none",
    GIT_NO_LAZY_FETCH: "1",
    GIT_TERMINAL_PROMPT: "0",
    GIT_OPTIONAL_LOCKS: "0",
    LC_ALL: "C",
  };
  // Node passes `cwd` as UTF-8, so a folder whose name is not valid UTF-8 is reached through a descriptor.
  const fd = folder.isWellFormed() ? undefined : fs.openSync(encode(folder), "r");
  try {
    const child = spawn("git", [...SAFE_SETTINGS, ...args], {
      cwd: fd === undefined ? folder : `/proc/${process.pid}/fd/${fd}`,
      detached,
      env: { ...Object.fromEntries(inherited), ...fixed, ...env },
    });
    if (timeoutMs) {
      const cancel = afterAwake(timeoutMs, () => child.kill());
      child.once("close", cancel).once("error", cancel);
    }
    return child;
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

function startGit(args: readonly string[], options: GitOptions): [child: ChildProcess, what: string] {
  const child = spawnGit(args, options);
  const { input = "" } = options;
  // Git may end without reading all of its input. Its exit code says whether that is a failure.
  child.stdin?.on("error", () => {}).end(typeof input === "string" ? encode(input) : input);
  return [child, `git ${args.find((arg) => /^[a-z][a-z-]*$/.test(arg))}`];
}

export function gitBytes(args: readonly string[], options: GitOptions): Promise<Buffer> {
  const [child, what] = startGit(args, options);
  return rawOutputOf(child, "git_failed", what);
}

/** Streams the output of a command that was given -z, one field at a time. */
export function gitFields(
  args: readonly string[],
  options: GitOptions,
  onField: (field: string) => void,
): Promise<void> {
  const [child, what] = startGit(args, options);
  let rest: Buffer = Buffer.alloc(0);
  child.stdout?.on("data", (chunk: Buffer) => {
    const bytes = Buffer.concat([rest, chunk]);
    const whole = bytes.lastIndexOf(0) + 1;
    for (const field of splitFields(bytes.subarray(0, whole))) onField(field);
    rest = bytes.subarray(whole);
  });
  return successOf(child, "git_failed", what);
}

/** The contents of these objects, in order, with one in memory at a time. */
export async function* readBlobs(ids: readonly string[], options: GitOptions): AsyncGenerator<Buffer> {
  if (!ids.length) return;
  const input = ids.map((id) => `${id}\n`).join("");
  // An undo or an apply finishes its writes after Ctrl-C, and needs this process for them.
  const [child, what] = startGit(["cat-file", "--batch"], { ...options, input, detached: true });
  const ended = successOf(child, "git_failed", what);
  // Only marks the promise as handled: it is awaited below, unless the caller stops reading early.
  ended.catch(() => {});
  let header = "";
  let blob: Buffer | undefined;
  let filled = 0;
  for await (const chunk of child.stdout as AsyncIterable<Buffer>) {
    for (let at = 0; at < chunk.length; ) {
      if (blob) {
        const copied = chunk.copy(blob, filled, at);
        [at, filled] = [at + copied, filled + copied];
        if (filled < blob.length) continue;
        yield blob.subarray(0, -1);
        [blob, filled, header] = [undefined, 0, ""];
      } else if (chunk[at++] !== 10) {
        header += String.fromCharCode(chunk[at - 1] ?? 0);
      } else if (header.endsWith("missing")) {
        throw new VibeboxError(
          "git_failed",
          `${options.folder} lacks the object ${header.split(" ")[0]}`,
          "Run `git fsck` in that folder to see what is missing.",
        );
      } else {
        blob = Buffer.allocUnsafe(Number(header.split(" ")[2]) + 1);
      }
    }
  }
  await ended;
}

/** Git's output, without its last line break. */
export const git = async (args: readonly string[], options: GitOptions): Promise<string> =>
  decode(await gitBytes(args, options)).replace(/\n$/, "");

/** The lines of the output that are not empty. */
export const gitLines = async (args: readonly string[], options: GitOptions): Promise<string[]> =>
  (await git(args, options)).split("\n").filter(Boolean);
