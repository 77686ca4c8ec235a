// Caches what the last capture of a tree found. A damaged or outdated cache is ignored.
import { createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import v8 from "node:v8";
import { tolerating, unlessMissing } from "../support/errors.ts";
import { fingerprintOf } from "../support/file-identity.ts";
import { entryAt, makePrivateFolder, namesIn, removeTree, writeAtomically } from "../support/files.ts";
import type { FolderRecord } from "./folder-record.ts";
import type { ObjectStore } from "./store.ts";

/** Increase this with any change to Captured or FolderRecord. */
const FORMAT_VERSION = 1;
const CHECKSUM_BYTES = 20;

export interface Captured {
  commit: string;
  tree: string;
  /** The blob id of the commit's extras.json. */
  extras: string;
  folders: Map<string, FolderRecord>;
  /** Identifies the stat index that the records refer to. */
  index: string | undefined;
}

// The V8 version is part of the checksum, since another Node version may serialize in another format.
const checksumOf = (bytes: Buffer): Buffer =>
  createHash("sha1").update(`${FORMAT_VERSION} ${process.versions.v8}`).update(bytes).digest();

export function readCaptured(file: string): Captured | undefined {
  const bytes = unlessMissing(() => fs.readFileSync(file));
  const body = bytes?.subarray(CHECKSUM_BYTES);
  return body && bytes?.subarray(0, CHECKSUM_BYTES).equals(checksumOf(body)) ? v8.deserialize(body) : undefined;
}

/** Each tree's cache has its own `name`. The ref captured/NAME protects the cached objects from garbage collection. */
export class CaptureCache {
  readonly indexFile: string;
  private readonly store: ObjectStore;
  private readonly name: string;
  private readonly file: string;

  constructor(store: ObjectStore, name: string) {
    this.store = store;
    this.name = name;
    this.file = path.join(store.folder, "captured", `${name}.cache`);
    this.indexFile = path.join(store.folder, "captured", `${name}.index`);
  }

  /** Undefined if there is no index. Git would treat a missing index as empty, and report no changes. */
  indexIdentity(): string | undefined {
    return fingerprintOf(entryAt(this.indexFile)) || undefined;
  }

  load(): Captured | undefined {
    const captured = readCaptured(this.file);
    return captured && this.store.refs.get(`captured/${this.name}`) === captured.commit ? captured : undefined;
  }

  /** Gives the cache as it is now a second name. A later capture replaces only the first. */
  linkAs(file: string): void {
    if (entryAt(file)?.ino === entryAt(this.file)?.ino) return;
    removeTree(file);
    const link = (): true => unlessMissing(() => fs.linkSync(this.file, file)) ?? true;
    if (!tolerating(["EPERM", "ENOTSUP"], link)) fs.copyFileSync(this.file, file);
  }

  save(captured: Captured): void {
    this.store.refs.set(`captured/${this.name}`, captured.commit);
    const body = v8.serialize(captured);
    tolerating(["ENOSPC", "EDQUOT"], () =>
      writeAtomically(this.file, Buffer.concat([checksumOf(body), body]), { flush: false }),
    );
  }

  /** Replaces this cache with a copy of another store's, which may be changing meanwhile. */
  copyFrom(other: CaptureCache): void {
    const captured = other.load();
    this.clear();
    if (!captured) return;
    const copyIndex = (): true => fs.copyFileSync(other.indexFile, this.indexFile) ?? true;
    const isCopied = captured.index !== undefined && tolerating(["ENOENT", "ENOSPC", "EDQUOT"], copyIndex);
    const isMatching = isCopied && captured.index === other.indexIdentity();
    this.save({ ...captured, index: isMatching ? this.indexIdentity() : undefined });
  }

  clear(): void {
    const folder = makePrivateFolder(path.dirname(this.file));
    for (const name of namesIn(folder)) if (name.startsWith(`${this.name}.`)) removeTree(path.join(folder, name));
    this.store.refs.delete(`captured/${this.name}`);
  }
}
