// The system calls that Node lacks. They come from a small addon (native/host/), which image/helper.ts compiles.
import os from "node:os";
import util from "node:util";
import { encode, joinFields } from "../support/bytes.ts";
import { tolerating } from "../support/errors.ts";

type Argument = number | Buffer | string | (() => void);

const { ENOENT } = os.constants.errno;

let addon: Record<string, (...args: (Argument | undefined)[]) => number> | undefined;

/** Call before any other function here. */
export function loadHelper(file: string): void {
  if (addon) return;
  const loaded = { exports: {} };
  process.dlopen(loaded, file);
  addon = loaded.exports;
}

/** Returns minus errno after a failure. */
function attempt(name: string, first?: Argument, second?: Argument, third?: Argument): number {
  const run = addon?.[name];
  if (!run) throw new Error(`the helper's ${name} is not loaded`);
  return run(first, second, third);
}

/** Throws an error like those of `node:fs`. */
function checked(name: string, result: number): number {
  if (result >= 0) return result;
  const code = util.getSystemErrorName(result);
  throw Object.assign(new Error(`${code}: ${name} failed`), { code, errno: result, syscall: name });
}

const call = (name: string, first?: Argument, second?: Argument, third?: Argument): number =>
  checked(name, attempt(name, first, second, third));

const terminated = (file: string): string | Buffer => (file.isWellFormed() ? file : encode(`${file}\0`));

/** `file` is a path or a descriptor. */
const pathOrDescriptor = (file: string | number): Argument => (typeof file === "number" ? file : terminated(file));

/** Fills `into` with libuv's `uv_stat_t`. Returns false if nothing is at the path. */
export function readStats(file: string | number, into: Buffer, follow: boolean): boolean {
  const result = attempt("readStats", pathOrDescriptor(file), into, Number(follow));
  return result !== -ENOENT && checked("readStats", result) === 0;
}

/** How many descriptors this process may have open. */
export const descriptorLimit = (): number => call("descriptorLimit");

/** Seconds since 1970 and nanoseconds, or the time of the call. Undefined leaves a time as it is. */
export type FileTime = readonly [seconds: bigint, nanoseconds: number] | "now" | undefined;

/** native/host/helper.c matches these two. */
const [TIME_NOW, TIME_UNCHANGED] = [-1n, -2n];

const timeNumbers = new BigInt64Array(4);
const timeBytes = Buffer.from(timeNumbers.buffer);

/** Sets the access time and the modification time, to the nanosecond. `file` is a path or a descriptor. */
export function setTimes(file: string | number, times: [FileTime, FileTime], { follow = false } = {}): void {
  for (const [at, time] of times.entries()) {
    timeNumbers[at * 2] = Array.isArray(time) ? time[0] : 0n;
    timeNumbers[at * 2 + 1] = time === undefined ? TIME_UNCHANGED : time === "now" ? TIME_NOW : BigInt(time[1]);
  }
  call("setTimes", pathOrDescriptor(file), timeBytes, Number(follow));
}

/** Queues of events, each known by its descriptor. */
export const queues = {
  /** Has the queue's `onEvents` called once, as soon as an event is waiting. */
  awaitEvents: (queue: number): void => void call("queueAwait", queue),
  close: (queue: number): void => void call("queueClose", queue),
  /** Returns the number of bytes that were read, which is zero if no event is waiting. */
  read: (queue: number, into: Buffer): number => call("queueRead", queue, into),
  /** How many bytes are waiting. */
  length: (queue: number): number => call("queueLength", queue),
};

/** macOS only: returns the descriptor of a new queue. */
export const openFsEvents = (folders: string[], onEvents: () => void): number =>
  call("fseventsOpen", onEvents, joinFields(folders));

/** macOS only: where an open file is now, or was last. */
export function pathOfDescriptor(fd: number): Buffer {
  const bytes = Buffer.alloc(1024);
  return bytes.subarray(0, call("pathOf", fd, bytes));
}

/** Returns false where the disk makes no clones, or the two are on different disks. */
export const cloneOnMac = (fd: number, to: string): boolean =>
  tolerating(["ENOTSUP", "EXDEV"], () => call("cloneFile", fd, terminated(to))) !== undefined;

/** Linux only, as is all that follows. Opens a folder with O_PATH, following no symlink. Negative after any failure. */
export const tryOpenFolder = (folder: string): number => attempt("openFolder", terminated(folder));

/** The two sockets can carry descriptors. */
export function socketPair(): [number, number] {
  const pair = new Int32Array(2);
  call("socketPair", Buffer.from(pair.buffer));
  return [...pair] as [number, number];
}

export const sendDescriptor = (socket: number, fd: number): void => void call("sendDescriptor", socket, fd);

/** Fails unless a descriptor is waiting. */
export const receiveDescriptor = (socket: number): number => call("receiveDescriptor", socket);

export const inotify = {
  /** Returns the descriptor of a new queue. */
  open: (onEvents: () => void): number => call("inotifyOpen", onEvents),
  /** Returns the watch's number, which is the same for every path to one folder. */
  add: (queue: number, folder: string, mask: number): number => call("inotifyAdd", queue, terminated(folder), mask),
  remove: (queue: number, watch: number): void => void call("inotifyRemove", queue, watch),
};
