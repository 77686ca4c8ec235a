// The overlay: a folder of an instance that has the guest's own version of a project path, or the fact that the guest
// deleted it. Only one process changes it at a time: the file server, or whoever holds the lock of a stopped instance.
//
// files/PATH                   the guest's file or symlink. A folder there is merged with the host's
// files/FOLDER/.vibebox/NAME   a cover: the guest no longer sees the host's FOLDER/NAME. It is a copy of what the host had
//                              then, which is the base of a merge. For a deleted folder it is a folder of covers. An empty
//                              file with no permissions is a private cover: that change is never offered to the host
// files/FOLDER/.vibebox/.vibebox   says that all of FOLDER is private
// dropped/TIME/PATH            what was dropped, for DROPPED_DAYS
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { MARKER } from "../policy/paths.ts";
import { encode } from "../support/bytes.ts";
import { digest } from "../support/digest.ts";
import { tolerating, unlessMissing } from "../support/errors.ts";
import { contentFingerprintOf, type Stats } from "../support/file-identity.ts";
import { linkTarget, makePrivateFolder, namesIn, removeTree } from "../support/files.ts";
import { baseName, childOf, parentOf, selfAndParents } from "../support/paths.ts";

export const DROPPED_DAYS = 14;
/** In a folder that is a mount point: a symlink to the id of its contents on the guest's disk. guestd matches this. */
export const DISK_LINK = ".vibebox-local";
const MAX_REMEMBERED_FOLDERS = 50_000;

export interface Item {
  file: string;
  stats: Stats;
}

export function itemAt(file: string): Item | undefined {
  const stats = unlessMissing(() => fs.lstatSync(encode(file), { bigint: true, throwIfNoEntry: false }));
  return stats && { file, stats };
}

export const isPrivateCover = (cover: Item | undefined): boolean =>
  cover?.stats.isFile() === true && (cover.stats.mode & 0o777n) === 0n;

const rename = (from: string, to: string): void => fs.renameSync(encode(from), encode(to));
const makeEmptyFile = (file: string): void => fs.closeSync(fs.openSync(encode(file), "wx", 0));
const removeIfEmpty = (folder: string): boolean =>
  tolerating(["ENOTEMPTY", "EEXIST", "ENOENT"], () => fs.rmdirSync(encode(folder)) ?? true) ?? false;

/** A path to drop, and its `stamp` when the caller looked at it. */
export type Drop = [relative: string, stamp: string];

export class Overlay {
  readonly folder: string;
  private readonly folders = new Map<string, boolean>();

  constructor(folder: string) {
    this.folder = folder;
  }

  /** Creates the overlay if need be, and deletes what has expired. */
  prepare(): void {
    removeTree(`${this.folder}/tmp`);
    for (const name of ["files", "tmp"]) makePrivateFolder(`${this.folder}/${name}`);
    for (const name of namesIn(`${this.folder}/dropped`))
      if (Date.now() - Number(name) > DROPPED_DAYS * 86_400_000) removeTree(`${this.folder}/dropped/${name}`);
  }

  pathOf(relative: string): string {
    return relative ? `${this.folder}/files/${relative}` : `${this.folder}/files`;
  }

  /** True only if no symlink is on the way, so that the folder's path is safe to use. */
  hasFolder(relative: string): boolean {
    for (let end = 0; end < relative.length; ) {
      end = (relative.indexOf("/", end + 1) + 1 || relative.length + 1) - 1;
      const folder = relative.slice(0, end);
      if (this.folders.size > MAX_REMEMBERED_FOLDERS) this.folders.clear();
      if (!this.folders.has(folder))
        this.folders.set(folder, itemAt(this.pathOf(folder))?.stats.isDirectory() ?? false);
      if (!this.folders.get(folder)) return false;
    }
    return true;
  }

  own(relative: string): Item | undefined {
    return this.hasFolder(parentOf(relative)) ? itemAt(this.pathOf(relative)) : undefined;
  }

  cover(relative: string): Item | undefined {
    return this.hasFolder(parentOf(relative)) ? itemAt(this.coverPathOf(relative)) : undefined;
  }

  /** The names in a folder that are the guest's. */
  namesIn(relative: string): string[] {
    const names = this.hasFolder(relative) ? namesIn(this.pathOf(relative)) : [];
    return names.filter((name) => name !== MARKER && name !== DISK_LINK);
  }

  /** Set if the folder is a mount point for the guest's disk. */
  diskIdOf(relative: string): string | undefined {
    const link = this.own(childOf(relative, DISK_LINK));
    return link?.stats.isSymbolicLink() ? /^[0-9a-f]{16}$/.exec(linkTarget(link.file))?.[0] : undefined;
  }

  /** Makes the folder and those above it. Fails if one of them is a file or a symlink. */
  makeFolder(relative: string): string {
    for (const folder of selfAndParents(relative).reverse()) {
      if (this.hasFolder(folder)) continue;
      fs.mkdirSync(encode(this.pathOf(folder)), 0o755);
      this.folders.clear();
    }
    return this.pathOf(relative);
  }

  /** Has `make` create a file or a symlink, and then puts that in the path's place in one step. */
  putOwn(relative: string, make: (file: string) => void): void {
    this.makeFolder(parentOf(relative));
    this.put(this.pathOf(relative), make);
  }

  /** Without `make`, the cover is private. */
  putCover(relative: string, make: (file: string) => void = makeEmptyFile): void {
    this.makeCovers(parentOf(relative));
    this.put(this.coverPathOf(relative), make);
  }

  makePrivate(folder: string): void {
    if (!this.isPrivate(folder)) makeEmptyFile(`${this.makeCovers(folder)}/${MARKER}`);
  }

  makeMountPoint(relative: string, diskId: string): void {
    this.makePrivate(relative);
    fs.symlinkSync(diskId, encode(`${this.pathOf(relative)}/${DISK_LINK}`));
    this.makeCoverPrivate(relative);
  }

  makeCoverPrivate(relative: string): void {
    this.removeCover(relative);
    this.putCover(relative);
  }

  isPrivate(folder: string): boolean {
    return this.hasFolder(folder) && itemAt(`${this.pathOf(folder)}/${MARKER}/${MARKER}`) !== undefined;
  }

  removeCover(relative: string): void {
    if (this.cover(relative)) removeTree(this.coverPathOf(relative));
  }

  /** Covers a folder of the host's, each of whose entries has been covered. */
  coverFolder(relative: string): void {
    const covers = this.makeCovers(relative);
    this.makeCovers(parentOf(relative));
    rename(covers, this.coverPathOf(relative));
    this.removeFolder(relative);
  }

  /** The reverse: the folder shows again, and its entries stay covered. */
  uncoverFolder(relative: string): void {
    rename(this.coverPathOf(relative), `${this.makeFolder(relative)}/${MARKER}`);
  }

  /** For a folder that is empty to the guest. It may still have the guest's files for a folder that the host deleted. */
  removeFolder(relative: string): void {
    if (!this.hasFolder(relative)) return;
    if (this.namesIn(relative).length) this.setAside(relative, Date.now());
    else removeTree(this.pathOf(relative));
    this.folders.clear();
  }

  move(from: string, to: string): void {
    const isFolder = this.hasFolder(from);
    this.makeFolder(parentOf(to));
    rename(this.pathOf(from), this.pathOf(to));
    if (isFolder) this.folders.clear();
  }

  /** Differs after any change that the guest makes at or under this path. */
  stamp(relative: string): string {
    const stampOf = (item: Item | undefined): unknown =>
      item?.stats.isDirectory()
        ? namesIn(item.file).map((name) => [name, stampOf(itemAt(`${item.file}/${name}`))])
        : // A file's change time also moves when another of its names is dropped.
          `${contentFingerprintOf(item?.stats)} ${item?.stats.mode}`;
    return digest([this.own(relative), this.coverInDeleted(relative)].map(stampOf));
  }

  /**
   * Makes the guest see the host's version of these paths again. Returns those that have changed since their stamps, and
   * are left alone. With `keptAsOf`, the guest's versions go to the folder of that name in dropped/.
   */
  drop(paths: readonly Drop[], keptAsOf?: number): string[] {
    const changed = paths.filter(([relative, stamp]) => this.stamp(relative) !== stamp).map(([relative]) => relative);
    const kept = new Set(changed);
    for (const [relative] of paths) if (!kept.has(relative)) this.dropOne(relative, keptAsOf);
    return changed;
  }

  dropOne(relative: string, keptAsOf?: number): void {
    // The cover goes first: a cover with no file of the guest's would count as a deletion.
    const cover = this.coverInDeleted(relative);
    if (cover) removeTree(cover.file);
    if (this.own(relative) && keptAsOf !== undefined) this.setAside(relative, keptAsOf);
    else if (this.own(relative)) removeTree(this.pathOf(relative));
    this.folders.clear();
    for (const folder of selfAndParents(parentOf(relative))) {
      if (!this.hasFolder(folder)) continue;
      removeIfEmpty(`${this.pathOf(folder)}/${MARKER}`);
      if (this.cover(folder) || !removeIfEmpty(this.pathOf(folder))) break;
    }
    this.folders.clear();
  }

  /** Like `cover`, but also finds one inside the cover of a deleted folder. */
  private coverInDeleted(relative: string): Item | undefined {
    const direct = this.cover(relative);
    const above = !direct && parentOf(relative) ? this.coverInDeleted(parentOf(relative)) : undefined;
    return above?.stats.isDirectory() ? itemAt(`${above.file}/${baseName(relative)}`) : direct;
  }

  private setAside(relative: string, time: number): void {
    // The guest chose the names, so none of them may be followed as a symlink.
    let folder = makePrivateFolder(`${this.folder}/dropped/${time}`);
    for (const name of parentOf(relative).split("/").filter(Boolean)) {
      folder += `/${name}`;
      if (!itemAt(folder)?.stats.isDirectory()) fs.mkdirSync(encode(folder), 0o700);
    }
    const target = `${folder}/${baseName(relative)}`;
    rename(this.pathOf(relative), itemAt(target) ? `${folder}/${randomBytes(6).toString("hex")}` : target);
  }

  private coverPathOf(relative: string): string {
    return `${this.pathOf(parentOf(relative))}/${MARKER}/${baseName(relative)}`;
  }

  private makeCovers(folder: string): string {
    return makePrivateFolder(path.join(this.makeFolder(folder), MARKER));
  }

  private put(file: string, make: (file: string) => void): void {
    const temporary = `${this.folder}/tmp/${randomBytes(6).toString("hex")}`;
    try {
      make(temporary);
      rename(temporary, file);
    } finally {
      removeTree(temporary);
    }
  }
}
