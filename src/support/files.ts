// File operations on paths that a user or a guest named, which may contain any bytes.
import fs from "node:fs";
import path from "node:path";
import { decode, encode } from "./bytes.ts";
import { unlessMissing } from "./errors.ts";

export const PACKAGE_ROOT = path.resolve(__dirname, "../..");

export const packageVersion = (): string => require("../../package.json").version;

/** The longest relative path that `removeTree` descends into. With two more names, a path still fits macOS's 1,024 bytes. */
const MAX_REMOVE_BYTES = 300;

const randomName = (): string => Math.random().toString(36).slice(2);

export const realPath = (file: string): string => decode(fs.realpathSync.native(encode(file), "buffer"));

export const linkTarget = (file: string): string => decode(fs.readlinkSync(encode(file), "buffer"));

/** Like lstat, but returns undefined if the path does not exist. */
export const entryAt = (file: string): fs.Stats | undefined => unlessMissing(() => fs.lstatSync(encode(file)));

export const namesIn = (folder: string): string[] =>
  unlessMissing(() => fs.readdirSync(encode(folder), "buffer").map(decode)) ?? [];

export function makePrivateFolder(folder: string): string {
  fs.mkdirSync(encode(folder), { recursive: true, mode: 0o700 });
  return folder;
}

/** Deletes a file or a tree of any depth, whatever modes a guest left on its folders. It follows no symlink. */
export function removeTree(top: string): void {
  const movedUp: string[] = [];
  const remove = (file: string): void => {
    const entry = entryAt(file);
    if (!entry?.isDirectory()) return void unlessMissing(() => fs.unlinkSync(encode(file)));
    if ((entry.mode & 0o700) !== 0o700) fs.chmodSync(encode(file), 0o700);
    if (Buffer.byteLength(file.slice(top.length)) > MAX_REMOVE_BYTES) {
      // No path may be longer than the system's limit, so a deeper folder is first moved up to the top.
      const shorter = path.join(top, `.removing-${randomName()}`);
      fs.renameSync(encode(file), encode(shorter));
      return void movedUp.push(shorter);
    }
    for (const name of namesIn(file)) remove(path.join(file, name));
    if (file === top) for (const folder of movedUp) remove(folder);
    unlessMissing(() => fs.rmdirSync(encode(file)));
  };
  remove(top);
}

/** Reads a regular file of at most `limit` bytes. Returns undefined for a symlink, a pipe or a larger file. */
export function readSmallFile(file: string, limit: number): Buffer | undefined {
  if (!entryAt(file)?.isFile()) return undefined;
  const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
  const fd = fs.openSync(encode(file), O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  try {
    const entry = fs.fstatSync(fd);
    if (!entry.isFile() || entry.size > limit) return undefined;
    const bytes = Buffer.alloc(entry.size);
    return bytes.subarray(0, fs.readSync(fd, bytes));
  } finally {
    fs.closeSync(fd);
  }
}

/** Replaces a file atomically, following no symlink. Without `flush`, a power cut may leave the file damaged. */
export function writeAtomically(file: string, content: string | Buffer, { flush = true } = {}): void {
  const temporary = encode(`${file}.${randomName()}.tmp`);
  try {
    fs.writeFileSync(temporary, content, { flag: "wx", mode: 0o600, flush });
    fs.renameSync(temporary, encode(file));
  } finally {
    fs.rmSync(temporary, { force: true });
  }
}

/** Like realpath, but the end of the path need not exist. */
export const resolved = (file: string): string =>
  unlessMissing(() => realPath(file)) ?? path.join(resolved(path.dirname(file)), path.basename(file));
