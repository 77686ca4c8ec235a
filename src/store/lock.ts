// Locks that the kernel holds on a folder. They last while any process keeps the descriptor, so a
// paused holder keeps its lock and a killed one loses it at once.

import { spawnSync } from "node:child_process";
import fs from "node:fs";
import { errorCode } from "../support/errors.ts";
import { makePrivateFolder } from "../support/files.ts";
import { missingProgram } from "../support/processes.ts";
import { pause } from "../support/time.ts";

export type LockKind = "shared" | "exclusive";

/** macOS locks a file as it opens it. */
const BSD_LOCKS = { shared: 0x10, exclusive: 0x20 };

function openLocked(folder: string, kind: LockKind): number | undefined {
  let fd: number;
  try {
    fd = fs.openSync(folder, process.platform === "darwin" ? BSD_LOCKS[kind] | fs.constants.O_NONBLOCK : "r");
  } catch (error) {
    if (errorCode(error) === "EAGAIN" || errorCode(error) === "ENOENT") return undefined;
    throw error;
  }
  if (process.platform === "darwin") return fd;
  const { status, error } = spawnSync("flock", ["-n", kind === "shared" ? "-s" : "-x", "3"], {
    stdio: ["ignore", "ignore", "ignore", fd],
  });
  if (status === 0) return fd;
  fs.closeSync(fd);
  if (error) throw missingProgram("flock");
  return undefined;
}

/** Gives the descriptor that holds the lock, or undefined if someone else has it. Close it to let go. */
export function tryLock(folder: string, kind: LockKind): number | undefined {
  const fd = openLocked(makePrivateFolder(folder), kind);
  // The last holder may have deleted the folder, and then this lock guards nothing.
  if (fd === undefined || fs.fstatSync(fd).ino === fs.statSync(folder, { throwIfNoEntry: false })?.ino) return fd;
  fs.closeSync(fd);
  return undefined;
}

export async function lock(folder: string, kind: LockKind, onWait?: () => void): Promise<number> {
  for (let tries = 0; ; tries++) {
    const fd = tryLock(folder, kind);
    if (fd !== undefined) return fd;
    if (tries === 5) onWait?.();
    await pause(Math.min(20 * (tries + 1), 500));
  }
}

export async function withLock<T>(
  folder: string,
  kind: LockKind,
  work: () => T | Promise<T>,
  onWait?: () => void,
): Promise<T> {
  const fd = await lock(folder, kind, onWait);
  try {
    return await work();
  } finally {
    fs.closeSync(fd);
  }
}
