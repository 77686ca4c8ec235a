// Reads a file's attributes. The server does so a dozen times for each file that the guest creates, and Node's own
// functions spend more on building the result than the kernel does on finding it.
import fs from "node:fs";
import { readStats } from "../host/helper.ts";
import type { Stats } from "../support/file-identity.ts";
import { Refusal } from "./errno.ts";

const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK } = fs.constants;
const NANOSECONDS = 1_000_000_000n;

/** The layout is that of `uv_stat_t` in native/host/node-api.h. */
const fields = new BigInt64Array(20);
const bytes = Buffer.from(fields.buffer);

const field = (at: number): bigint => fields[at] as bigint;
const time = (at: number): bigint => field(at) * NANOSECONDS + field(at + 1);

class LatestStats implements Stats {
  dev = field(0);
  mode = field(1);
  nlink = field(2);
  uid = field(3);
  gid = field(4);
  ino = field(6);
  size = field(7);
  blocks = field(9);
  atimeNs = time(12);
  mtimeNs = time(14);
  ctimeNs = time(16);
  birthtimeNs = time(18);
  private readonly type = bytes.readUInt16LE(8) & S_IFMT;

  isFile(): boolean {
    return this.type === S_IFREG;
  }

  isDirectory(): boolean {
    return this.type === S_IFDIR;
  }

  isSymbolicLink(): boolean {
    return this.type === S_IFLNK;
  }
}

/** Undefined if nothing is at the path. */
export const statsAt = (file: string, follow: boolean): Stats | undefined =>
  readStats(file, bytes, follow) ? new LatestStats() : undefined;

export function fstat(fd: number): Stats {
  // A network drive may say that a deleted file is missing.
  if (!readStats(fd, bytes, false)) throw new Refusal("ENOENT");
  return new LatestStats();
}
