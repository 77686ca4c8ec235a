// Parses the guest's FUSE requests, whose layout is in Linux's <linux/fuse.h>. These bytes are hostile.
import type { FileTime } from "../host/helper.ts";
import { decode } from "../support/bytes.ts";
import { Refusal } from "./errno.ts";

/** The most bytes in one read or write. native/guest/files.h matches it. */
export const MAX_TRANSFER = 1 << 20;
const HEADER_BYTES = 40;
const MAX_REQUEST_BYTES = MAX_TRANSFER + 4096;
const MAX_NAME_BYTES = 1024;
const [LINUX_O_EXCL, LINUX_O_TRUNC, LINUX_O_APPEND] = [0o200, 0o1000, 0o2000];

/** The changes that the guest can repeat, so that its watchers hear them. native/guest/files.h matches this. */
export const REPLAYS = ["create", "mkdir", "unlink", "rmdir", "write", "attributes"] as const;
export type Replay = (typeof REPLAYS)[number];
/** The relay marks a request that repeats a change with this process id, plus the index in REPLAYS. */
const REPLAY_PID = 0xffffff00;

export interface AttributeChanges {
  mode?: number;
  size?: number;
  atime?: FileTime;
  mtime?: FileTime;
}

export interface Write {
  offset: number;
  bytes: Buffer;
  append: boolean;
  /** For an append that the kernel may have cut short: the length of the program's whole write. Otherwise 0. */
  wholeLength: number;
}

export type Operation =
  | { type: "init"; maxReadahead: number }
  | { type: "lookup" | "unlink" | "rmdir"; name: string }
  | { type: "forget"; nodes: [id: number, lookups: number][] }
  | { type: "setattr"; changes: AttributeChanges }
  | { type: "symlink"; name: string; target: Buffer }
  | { type: "mknod" | "mkdir"; name: string; mode: number }
  | { type: "create"; name: string; mode: number; isExclusive: boolean; truncates: boolean }
  | { type: "rename"; name: string; newParent: number; newName: string; flags: number }
  | { type: "link"; name: string; source: number }
  | { type: "read"; offset: number; size: number }
  | { type: "readdirplus"; cookie: number; size: number }
  | ({ type: "write" } & Write)
  | { type: "fallocate"; end: number; mode: number }
  /** `isForRead` says that a program is reading the file. */
  | { type: "getattr"; isForRead: boolean }
  | { type: "readlink" | "statfs" | "fsync" | "open" | "release" | "interrupt" | "unsupported" }
  /** From the relay: it has handled every notification up to a barrier, or it has stopped sending requests. */
  | { type: "acknowledge"; barrier: number }
  | { type: "paused" }
  /** From the relay: the nodes that programs have open. */
  | { type: "in-use"; nodes: number[] };

export interface Request {
  node: number;
  /** The thread in the guest that made it. */
  pid: number;
  operation: Operation;
  /** Set if the request only repeats a change of the host's. `departed` is the node that lost its name, or 0. */
  replay?: { type: Replay; departed: number };
}

export class BrokenStreamError extends Error {}

/** Splits the byte stream into requests. */
export class RequestReader {
  private chunks: Buffer[] = [];
  private buffered = 0;
  private needed = HEADER_BYTES;

  /** Throws BrokenStreamError on an impossible length. */
  push(chunk: Buffer, onRequest: (bytes: Buffer) => void): void {
    this.chunks.push(chunk);
    this.buffered += chunk.length;
    if (this.buffered < this.needed) {
      // A guest that sends one byte at a time must not make a million chunks.
      if (this.chunks.length > 1024) this.chunks = [Buffer.concat(this.chunks)];
      return;
    }
    let bytes = this.chunks.length === 1 ? chunk : Buffer.concat(this.chunks);
    for (this.needed = HEADER_BYTES; bytes.length >= HEADER_BYTES; ) {
      const length = bytes.readUInt32LE(0);
      if (length < HEADER_BYTES || length > MAX_REQUEST_BYTES)
        throw new BrokenStreamError(`the guest sent a file request of ${length} bytes`);
      if (bytes.length < length) {
        this.needed = length;
        break;
      }
      onRequest(bytes.subarray(0, length));
      bytes = bytes.subarray(length);
    }
    this.chunks = bytes.length ? [bytes] : [];
    this.buffered = bytes.length;
  }
}

/** A request's arguments. Each read checks its bounds. */
class Fields {
  readonly bytes: Buffer;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  slice(at: number, length: number): Buffer {
    this.requireBytes(at + length);
    return this.bytes.subarray(at, at + length);
  }

  u32(at: number): number {
    this.requireBytes(at + 4);
    return this.bytes.readUInt32LE(at);
  }

  u64(at: number): number {
    const value = this.u32(at) + this.u32(at + 4) * 2 ** 32;
    if (!Number.isSafeInteger(value)) throw new Refusal("EFBIG");
    return value;
  }

  time(secondsAt: number, nanosecondsAt: number): FileTime {
    return [this.slice(secondsAt, 8).readBigInt64LE(), this.u32(nanosecondsAt)];
  }

  /** The bytes up to the next zero. */
  text(at: number): Buffer {
    const end = this.bytes.indexOf(0, at);
    if (end <= at) throw new Refusal("EINVAL");
    return this.bytes.subarray(at, end);
  }

  /** One entry of a folder, which cannot lead anywhere else. */
  name(at: number): string {
    const bytes = this.text(at);
    if (bytes.length > MAX_NAME_BYTES) throw new Refusal("ENAMETOOLONG");
    const name = decode(bytes);
    if (name === "." || name === ".." || name.includes("/")) throw new Refusal("EINVAL");
    return name;
  }

  size(at: number): number {
    if (this.u32(at) > MAX_TRANSFER) throw new Refusal("EINVAL");
    return this.u32(at);
  }

  private requireBytes(length: number): void {
    if (length > this.bytes.length) throw new Refusal("EINVAL");
  }
}

function attributeChanges(fields: Fields): AttributeChanges {
  const has = (bit: number): boolean => (fields.u32(0) & bit) !== 0;
  return {
    mode: has(1) ? fields.u32(68) & 0o7777 : undefined,
    size: has(8) ? fields.u64(16) : undefined,
    atime: has(128) ? "now" : has(16) ? fields.time(32, 56) : undefined,
    mtime: has(256) ? "now" : has(32) ? fields.time(40, 60) : undefined,
  };
}

function rename(fields: Fields, namesAt: number, flags: number): Operation {
  const newName = fields.name(namesAt + fields.text(namesAt).length + 1);
  return { type: "rename", newParent: fields.u64(0), name: fields.name(namesAt), newName, flags };
}

function batchForget(fields: Fields): Operation {
  const count = fields.slice(8, fields.u32(0) * 16).length / 16;
  const nodes = Array.from({ length: count }, (_, at): [number, number] => [
    fields.u64(8 + at * 16),
    fields.u64(16 + at * 16),
  ]);
  return { type: "forget", nodes };
}

function write(fields: Fields): Operation {
  // A page that is written back from a memory map has its own offset, even if the file was opened to append.
  const fromMap = (fields.u32(20) & 1) !== 0;
  const append = !fromMap && (fields.u32(32) & LINUX_O_APPEND) !== 0;
  const wholeLength = fields.u32(4) ? 0 : fields.u32(0);
  return { type: "write", offset: fields.u64(8), bytes: fields.slice(40, fields.size(16)), append, wholeLength };
}

function create(fields: Fields): Operation {
  const [isExclusive, truncates] = [(fields.u32(0) & LINUX_O_EXCL) !== 0, (fields.u32(0) & LINUX_O_TRUNC) !== 0];
  return { type: "create", name: fields.name(16), mode: fields.u32(4) & 0o7777, isExclusive, truncates };
}

/** By opcode. */
const PARSERS: Record<number, (fields: Fields, node: number) => Operation> = {
  1: (fields) => ({ type: "lookup", name: fields.name(0) }),
  2: (fields, node) => ({ type: "forget", nodes: [[node, fields.u64(0)]] }),
  3: (fields) => ({ type: "getattr", isForRead: (fields.u32(0) & 1) !== 0 }),
  4: (fields) => ({ type: "setattr", changes: attributeChanges(fields) }),
  5: () => ({ type: "readlink" }),
  6: (fields) => ({ type: "symlink", name: fields.name(0), target: fields.text(fields.text(0).length + 1) }),
  8: (fields) => ({ type: "mknod", mode: fields.u32(0), name: fields.name(16) }),
  9: (fields) => ({ type: "mkdir", mode: fields.u32(0), name: fields.name(8) }),
  10: (fields) => ({ type: "unlink", name: fields.name(0) }),
  11: (fields) => ({ type: "rmdir", name: fields.name(0) }),
  12: (fields) => rename(fields, 8, 0),
  13: (fields) => ({ type: "link", source: fields.u64(0), name: fields.name(8) }),
  14: () => ({ type: "open" }),
  15: (fields) => ({ type: "read", offset: fields.u64(8), size: fields.size(16) }),
  16: write,
  17: () => ({ type: "statfs" }),
  18: () => ({ type: "release" }),
  20: () => ({ type: "fsync" }),
  26: (fields) => ({ type: "init", maxReadahead: fields.u32(8) }),
  27: () => ({ type: "open" }),
  29: () => ({ type: "release" }),
  30: () => ({ type: "fsync" }),
  35: create,
  36: () => ({ type: "interrupt" }),
  42: batchForget,
  43: (fields) => ({ type: "fallocate", end: fields.u64(8) + fields.u64(16), mode: fields.u32(24) }),
  44: (fields) => ({ type: "readdirplus", cookie: fields.u64(8), size: fields.size(16) }),
  45: (fields) => rename(fields, 16, fields.u32(8)),
  // These are vibebox's own. The first carries its number in place of a node.
  65536: (_, barrier) => ({ type: "acknowledge", barrier }),
  65537: () => ({ type: "paused" }),
  65538: (fields) => ({
    type: "in-use",
    nodes: Array.from({ length: fields.bytes.length >> 3 }, (_, at) => fields.u64(at * 8)),
  }),
};

/** Throws a Refusal if the request is malformed. */
export function parseRequest(bytes: Buffer): Request {
  const header = new Fields(bytes);
  const node = header.u64(16);
  const operation = PARSERS[header.u32(4)]?.(new Fields(bytes.subarray(HEADER_BYTES)), node) ?? { type: "unsupported" };
  const replayed = header.u32(32) >= REPLAY_PID ? REPLAYS[header.u32(32) - REPLAY_PID] : undefined;
  return { node, pid: header.u32(32), operation, replay: replayed && { type: replayed, departed: header.u64(24) } };
}
