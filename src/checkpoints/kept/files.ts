// Reads, links and copies a project's files while the guest may be changing the folders around them.
import fs from "node:fs";
import path from "node:path";
import { encode } from "../../support/bytes.ts";
import { changeMode, openWithoutSymlinks, readLink, withEntry } from "../../support/confined.ts";
import { tolerating, UNREACHABLE } from "../../support/errors.ts";
import { identityOf, lastingIdentity, type Stats } from "../../support/file-identity.ts";

const COMPARED_AT_ONCE = 1 << 20;

/** Undefined if nothing can be reached at the path without a symlink. */
export const confined = <T>(work: () => T): T | undefined => tolerating([...UNREACHABLE, "busy"], work);

export interface Found {
  /** The inode and the birth time. */
  identity: string;
  stats: fs.Stats;
  exact: Stats;
}

export const find = (file: string): Found | undefined =>
  confined(() =>
    withEntry(file, (name) => {
      const exact = fs.lstatSync(name, { bigint: true, throwIfNoEntry: false });
      return exact && { identity: lastingIdentity(identityOf(exact)), stats: fs.lstatSync(name), exact };
    }),
  );

/** The first of these project paths at which that file is. */
export const placeOf = (root: string, places: readonly string[] | undefined, identity: string): string | undefined =>
  places?.find((place) => find(path.join(root, place))?.identity === identity);

/** Opens a regular file for reading. If its owner may not read it, that is permitted until `close`. */
export function openFile(file: string): { fd: number; close(): void } {
  const mode = changeMode(file, (stats) => (stats.uid === process.getuid?.() ? stats.mode | 0o400 : stats.mode));
  const fd = openWithoutSymlinks(file, "file", (name) => fs.openSync(encode(name), "r"));
  const close = (): void => {
    if (mode !== undefined) fs.fchmodSync(fd, mode);
    fs.closeSync(fd);
  };
  return { fd, close };
}

/** A path that leads to an open file. */
export const pathOfOpen = (fd: number): string => `${process.platform === "linux" ? "/proc/self/fd" : "/dev/fd"}/${fd}`;

/** Returns false where the system makes no such link, as between two disks. */
export const tryLink = (file: string, to: string): boolean =>
  tolerating(["EXDEV", "EPERM", "EMLINK", "ENOTSUP"], () => {
    withEntry(file, (name) => fs.linkSync(name, encode(to)));
    return true;
  }) ?? false;

/** A file's bytes, or a symlink's target. */
export const contentsOf = (file: string): Buffer =>
  find(file)?.stats.isSymbolicLink()
    ? readLink(file)
    : openWithoutSymlinks(file, "file", (_name, fd) => fs.readFileSync(fd));

export function haveSameContents(one: string, other: string): boolean {
  const [first, second] = [find(one)?.stats, find(other)?.stats];
  if (!first || !second || first.size !== second.size || first.isFile() !== second.isFile()) return false;
  if (first.ino === second.ino && first.dev === second.dev) return true;
  if (first.size <= COMPARED_AT_ONCE) return confined(() => contentsOf(one).equals(contentsOf(other))) ?? false;
  const compare = (oneFd: number, otherFd: number): boolean => {
    const [oneBytes, otherBytes] = [Buffer.alloc(COMPARED_AT_ONCE), Buffer.alloc(COMPARED_AT_ONCE)];
    for (;;) {
      const length = fs.readSync(oneFd, oneBytes);
      if (fs.readSync(otherFd, otherBytes) !== length || !oneBytes.equals(otherBytes)) return false;
      if (!length) return true;
    }
  };
  const opened = (): boolean =>
    openWithoutSymlinks(one, "file", (_name, fd) =>
      openWithoutSymlinks(other, "file", (_otherName, otherFd) => compare(fd, otherFd)),
    );
  return confined(opened) ?? false;
}
