// The file server's access to the host's files. Nothing here follows a symlink, other than a descriptor's own.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import net from "node:net";
import { pathOfDescriptor } from "../host/helper.ts";
import { decode, encode } from "../support/bytes.ts";
import { descriptorPath, NO_FOLLOW, O_PATH } from "../support/confined.ts";
import { hasCode } from "../support/errors.ts";
import { identityOf, type Stats } from "../support/file-identity.ts";
import { Refusal } from "./errno.ts";
import { fstat, statsAt } from "./stats.ts";

const { O_RDONLY, O_NONBLOCK, S_IFMT } = fs.constants;
const LINUX = process.platform === "linux";

export { fstat, type Stats };

/** A path as Node's functions take it. */
export const raw = (file: string): string | Buffer => (file.isWellFormed() ? file : encode(file));

const isDescriptorPath = (file: string): boolean => /^\/proc\/self\/fd\/\d+$/.test(file);

export const lstat = (file: string): Stats | undefined => statsAt(file, isDescriptorPath(file));

export const typeOf = (stats: Stats): number => Number(stats.mode) & S_IFMT;

/** Differs after any change to a file's contents or attributes, as far as the host's clock can tell. */
export const versionOf = ({ ctimeNs, mtimeNs, size, mode, nlink }: Stats): number =>
  Number(BigInt.asUintN(52, ctimeNs * 31n + mtimeNs * 7919n + size * 1_000_003n + mode * 104_729n + nlink));

/** Where an open file is now, or was last. */
export const currentPath = (fd: number): string =>
  decode(LINUX ? fs.readlinkSync(descriptorPath(fd), "buffer") : pathOfDescriptor(fd));

/** Calls `use`, and then closes the descriptor. */
export function withDescriptor<T>(fd: number, use: (fd: number) => T): T {
  try {
    return use(fd);
  } finally {
    fs.closeSync(fd);
  }
}

function openChecked(file: string, flags: number, identity: string): number {
  let fd: number;
  try {
    fd = fs.openSync(raw(file), flags | (isDescriptorPath(file) ? 0 : NO_FOLLOW) | O_NONBLOCK);
  } catch (error) {
    throw hasCode(error, "ENOENT", "ELOOP") ? new Refusal("ESTALE") : error;
  }
  if (identityOf(fstat(fd)) === identity) return fd;
  fs.closeSync(fd);
  throw new Refusal("ESTALE");
}

export function changeMode(file: string, expected: Stats, mode: number): void {
  if (expected.isSymbolicLink()) throw new Refusal("ENOTSUP");
  if (!LINUX) return void fs.chmodSync(file, mode);
  withDescriptor(openChecked(file, O_PATH, identityOf(expected)), (fd) => fs.chmodSync(descriptorPath(fd), mode));
}

/** Opens a file or a folder only to keep hold of it. Fails with ESTALE unless it has the given identity. */
export const openToHold = (file: string, identity: string): number =>
  openChecked(file, LINUX ? O_PATH : O_RDONLY, identity);

/** Opens the regular file that `expected` describes, or fails with ESTALE. */
export function openFile(file: string, expected: Stats, flags: number): number {
  if (!expected.isFile()) throw new Refusal("EINVAL");
  return openChecked(file, flags, identityOf(expected));
}

/**
 * The guest's kernel checked the permissions when the guest opened the file, so a file that was created read-only must
 * still take its writes.
 */
export function openToWrite(file: string, expected: Stats, flags: number): number {
  try {
    return openFile(file, expected, flags);
  } catch (error) {
    const mode = Number(expected.mode) & 0o7777;
    if (!hasCode(error, "EACCES") || Number(expected.uid) !== process.getuid?.()) throw error;
    changeMode(file, expected, mode | 0o600);
    try {
      return openFile(file, expected, flags);
    } finally {
      changeMode(file, expected, mode);
    }
  }
}

/** Linux only: opens a file that the server holds once more, whether or not it still has a name. */
export const reopen = (fd: number, flags: number): number => openToWrite(descriptorPath(fd), fstat(fd), flags);

/** Reads until `length` bytes or the end of the file, since the guest takes a short reply for the end. */
export function readFully(fd: number, offset: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  let filled = 0;
  for (let got = 1; got && filled < length; filled += got)
    got = fs.readSync(fd, bytes, filled, length - filled, offset + filled);
  return bytes.subarray(0, filled);
}

/** Node has no mknod. So this makes a pipe or a socket under a short temporary name, and then renames it. */
export function makeSpecialFile(folder: string, name: string, kind: "pipe" | "socket", mode: number): void {
  const temporary = `.vibebox-${Math.random().toString(36).slice(2)}`;
  const server = kind === "socket" ? net.createServer().on("error", () => {}) : undefined;
  const before = process.cwd();
  // A socket's path must be short, so it is named from within its folder.
  process.chdir(folder);
  try {
    if (server) server.listen({ path: temporary, exclusive: true });
    else execFileSync("mkfifo", [temporary], { stdio: "ignore" });
    const made = lstat(temporary);
    if (!made) throw new Refusal("EIO");
    changeMode(temporary, made, mode);
    fs.renameSync(temporary, raw(name));
  } catch (error) {
    fs.rmSync(temporary, { force: true });
    throw error instanceof Error && "status" in error ? new Refusal("EPERM") : error;
  } finally {
    server?.close();
    process.chdir(before);
  }
}
