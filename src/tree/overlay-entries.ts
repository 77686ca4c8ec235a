// Lists what an overlay has. This only reads, so it may run beside the file server.

import fs from "node:fs";
import { DISK_FOLDER_NAMES } from "../policy/kinds.ts";
import { MARKER } from "../policy/paths.ts";
import { secretFormatOf } from "../policy/secret-files.ts";
import { foldName } from "../policy/spelling.ts";
import { openWithoutSymlinks, readLink, withEntry } from "../support/confined.ts";
import { digest } from "../support/digest.ts";
import { tolerating, UNREACHABLE } from "../support/errors.ts";
import { millisecondsOf } from "../support/file-identity.ts";
import { baseName, childOf, parentsOf } from "../support/paths.ts";
import { DISK_LINK, type Item, isPrivateCover, itemAt, type Overlay } from "./overlay.ts";
import { listFolder } from "./scan.ts";

/** No larger file is compared or shown in a patch. */
export const MAX_COMPARED_BYTES = 50e6;

export interface OverlayEntry {
  path: string;
  /** Absent if the guest deleted the path. */
  own?: Item;
  cover?: Item;
}

/** The guest may be changing the tree at this moment. */
export const unlessGone = <T>(read: () => T): T | undefined => tolerating([...UNREACHABLE, "busy", "EINVAL"], read);

function namesOf(folder: string): string[] {
  const listing = listFolder(folder);
  return listing.state === "present" ? listing.names.map(({ name }) => name) : [];
}

const itemIn = (folder: string, name: string): Item | undefined => unlessGone(() => itemAt(`${folder}/${name}`));

function* deletedIn(folder: string, cover: Item): Generator<OverlayEntry> {
  for (const name of namesOf(cover.file)) {
    const entry = { path: childOf(folder, name), cover: itemIn(cover.file, name) };
    if (entry.cover && name !== MARKER) yield entry;
    if (entry.cover?.stats.isDirectory()) yield* deletedIn(entry.path, entry.cover);
  }
}

/** Parents come first. `descends` is asked about each folder of the guest's. */
export function* entriesOf(overlay: Overlay, descends: (folder: string) => boolean, top = ""): Generator<OverlayEntry> {
  const files = overlay.pathOf(top);
  const covers = `${files}/${MARKER}`;
  for (const name of [...new Set([...namesOf(files), ...namesOf(covers)])].sort()) {
    const entry = { path: childOf(top, name), own: itemIn(files, name), cover: itemIn(covers, name) };
    if (name === MARKER || name === DISK_LINK || (!entry.own && !entry.cover)) continue;
    yield entry;
    if (entry.cover?.stats.isDirectory()) yield* deletedIn(entry.path, entry.cover);
    if (entry.own?.stats.isDirectory() && descends(entry.path)) yield* entriesOf(overlay, descends, entry.path);
  }
}

/** Its files make sense only together. */
export const isRepositoryFolder = (relative: string): boolean => foldName(baseName(relative)).endsWith(".git");

/** Each folder that is a mount point for the guest's disk, with the id of its contents there. */
export function diskFoldersOf(overlay: Overlay): [relative: string, id: string][] {
  const descends = (folder: string): boolean => !isRepositoryFolder(folder) && !overlay.isPrivate(folder);
  return [...entriesOf(overlay, descends)].flatMap(({ path, own, cover }) => {
    const id = own?.stats.isDirectory() && cover && unlessGone(() => overlay.diskIdOf(path));
    return id ? [[path, id] as [string, string]] : [];
  });
}

/** The id for a new mount point. The same path gets the same id again, so that an older copy of the disk still fits. */
export function freeDiskId(overlay: Overlay, relative: string): string {
  const taken = new Set(diskFoldersOf(overlay).map(([, id]) => id));
  let id = digest(relative);
  while (taken.has(id)) id = digest(id);
  return id;
}

/** A file's contents, or a symlink's target. Undefined for anything else, and for a file that is too large or gone. */
export function bytesOf({ file, stats }: Item): Buffer | undefined {
  if (stats.isSymbolicLink()) return unlessGone(() => readLink(file));
  if (!stats.isFile() || stats.size > MAX_COMPARED_BYTES) return undefined;
  return unlessGone(() => openWithoutSymlinks(file, "file", (_name, fd) => fs.readFileSync(fd)));
}

/** Follows no symlink on the way. */
export function confinedItemAt(file: string): Item | undefined {
  const stats = unlessGone(() => withEntry(file, (name) => fs.lstatSync(name, { bigint: true })));
  return stats && { file, stats };
}

/** As git sees it: the same type, executable bit and contents. */
export function isSameItem(one: Item | undefined, other: Item | undefined, read = bytesOf): boolean {
  if (!one || !other) return one === other;
  const kindOf = ({ stats }: Item): bigint => stats.mode & (stats.isFile() ? 0o170100n : 0o170000n);
  if (kindOf(one) !== kindOf(other)) return false;
  if (one.stats.isDirectory()) return true;
  const bytes = one.stats.size === other.stats.size ? read(one) : undefined;
  return bytes !== undefined && read(other)?.equals(bytes) === true;
}

const isPlain = (item: Item | undefined): boolean => !item || item.stats.isFile() || item.stats.isSymbolicLink();

/** The guest's changes that wait for the user. A repository is one change, which `filesOfHeld` lists. */
export function heldEntriesOf(overlay: Overlay, project: string): OverlayEntry[] {
  const descends = (folder: string): boolean => !isRepositoryFolder(folder) && !overlay.isPrivate(folder);
  const entries = [...entriesOf(overlay, descends)].filter(({ cover }) => !isPrivateCover(cover));
  const held = entries.filter(({ path, own, cover }) => {
    if (own?.stats.isDirectory()) return isRepositoryFolder(path) ? namesOf(own.file).length > 0 : cover !== undefined;
    if (!isPlain(own) || (!own && cover?.stats.isDirectory())) return false;
    return !isSameItem(own, cover) && !isSameItem(own, confinedItemAt(`${project}/${path}`));
  });
  // A deleted folder that had only private entries is no business of the host's.
  const above = new Set(held.flatMap(({ path }) => parentsOf(path)));
  const chosen = new Set(held);
  return entries.filter((entry) => chosen.has(entry) || (!entry.own && above.has(entry.path)));
}

/** The entry itself, and for a repository all that is in it. */
export const filesOfHeld = (overlay: Overlay, entry: OverlayEntry): OverlayEntry[] =>
  entry.own?.stats.isDirectory() && isRepositoryFolder(entry.path)
    ? [entry, ...entriesOf(overlay, () => true, entry.path)].filter(
        ({ own }) => isPlain(own) || own?.stats.isDirectory(),
      )
    : [entry];

/** The guest's own versions of redacted files, and the redacted files and dependency folders that it has deleted. */
export function redactedEntriesOf(overlay: Overlay): OverlayEntry[] {
  const entries = [...entriesOf(overlay, (folder) => !isRepositoryFolder(folder) && !overlay.isPrivate(folder))];
  return entries.filter(
    ({ path, own, cover }) =>
      isPrivateCover(cover) &&
      (own ? own.stats.isFile() : secretFormatOf(path) || DISK_FOLDER_NAMES.includes(baseName(path))),
  );
}

/** When the guest last changed it. A repository counts from its creation, since half of one is of no use. */
export function changedMsOf({ path, own, cover }: OverlayEntry): number {
  if (own?.stats.isDirectory() && isRepositoryFolder(path)) return millisecondsOf(own.stats.birthtimeNs);
  return Math.max(millisecondsOf(own?.stats.ctimeNs ?? 0n), millisecondsOf(cover?.stats.ctimeNs ?? 0n));
}
