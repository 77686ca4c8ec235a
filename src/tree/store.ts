// The object store: vibebox's own git repository for one project. Git reads only the bytes that vibebox pipes to it,
// never a project file, so the project's attributes, filters, hooks and config have no effect.

import { createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { fastImport, type Part } from "../host/fast-import.ts";
import { type GitOptions, git, gitFields, readBlobs, WITHOUT_USER_CONFIG } from "../host/git.ts";
import type { Omission } from "../policy/limits.ts";
import { migrateExtras } from "../store/migrations/records.ts";
import { hasCode } from "../support/errors.ts";
import { makePrivateFolder, namesIn, readSmallFile, removeTree, writeAtomically } from "../support/files.ts";
import { Refs } from "./refs.ts";
import { type Entry, isFolder, type RepositoryKind, type Snapshot } from "./snapshot.ts";

const SETUP = {
  config:
    "[core]\nbare = true\nprotectNTFS = false\nprotectHFS = false\ncompression = 1\nfsync = committed\nquotePath = false\n",
  HEAD: "ref: refs/latest\n",
};

/** Metadata that a git tree cannot store. Each commit contains it as extras.json, next to `files/`. */
export interface Extras {
  /** Every folder, and each file whose mode is not one that git stores. */
  modes: [string, number][];
  leftOut: [string, Omission][];
  stamps: [string, string][];
  repositories: [string, RepositoryKind][];
}

export const blobId = (bytes: Buffer): string =>
  createHash("sha1").update(`blob ${bytes.length}\0`).update(bytes).digest("hex");

/** `files` contains the git tree's entries for some or all of the commit's files. */
function snapshotOf(extras: Extras, files: Map<string, Entry>): Snapshot {
  for (const [name, mode] of extras.modes) {
    const entry = { mode, blob: files.get(name)?.blob ?? "" };
    if (entry.blob || isFolder(entry)) files.set(name, entry);
  }
  return {
    entries: files,
    leftOut: new Map(extras.leftOut),
    stamps: new Map(extras.stamps),
    repositories: new Map(extras.repositories),
  };
}

/** Returns the files whose modes differ in bits that git's trees do not store. */
function changedModes(one: Extras, other: Extras): Set<string> {
  const unmatched = new Map(one.modes.filter(([, mode]) => !isFolder({ mode, blob: "" })));
  for (const [name, mode] of other.modes) {
    if (unmatched.get(name) === mode) unmatched.delete(name);
    else if (!isFolder({ mode, blob: "" })) unmatched.set(name, mode);
  }
  return new Set(unmatched.keys());
}

export class ObjectStore {
  readonly folder: string;
  readonly options: GitOptions;
  readonly refs: Refs;
  /** Its captures are thrown away, so no work goes into making the next one quick. */
  readonly isTemporary: boolean;
  /** How many bytes this process has sent to git. */
  bytesWritten = 0;

  private constructor(folder: string, isTemporary = false) {
    this.folder = folder;
    this.isTemporary = isTemporary;
    this.options = { folder, env: { ...WITHOUT_USER_CONFIG, GIT_DIR: "." } };
    this.refs = new Refs(path.join(folder, "refs"));
  }

  /** Creates the repository, or repairs its own files. Call with the project's checkpoint lock held. */
  static open(folder: string, { isTemporary = false } = {}): ObjectStore {
    for (const name of ["objects", "refs"]) makePrivateFolder(path.join(folder, name));
    for (const [name, text] of Object.entries(SETUP))
      if (readSmallFile(path.join(folder, name), 1000)?.toString() !== text)
        writeAtomically(path.join(folder, name), text);
    const store = new ObjectStore(folder, isTemporary);
    store.removePartialFiles();
    return store;
  }

  /** Touches nothing, so it needs no lock. */
  static forReading(folder: string): ObjectStore {
    return new ObjectStore(folder);
  }

  /** If git is killed or runs out of space, it leaves half-written packs, and lock files that block later writes. */
  removePartialFiles(): void {
    this.refs.removePartialFiles();
    for (const folder of ["", "objects/pack", "captured"].map((name) => path.join(this.folder, name)))
      for (const name of namesIn(folder))
        if (/^(fast_import_crash_|\.?tmp[_-]|merging$)|\.(lock|keep|tmp)$/.test(name))
          removeTree(path.join(folder, name));
  }

  git(args: string[], input?: string | Buffer): Promise<string> {
    return git(args, { ...this.options, input });
  }

  /**
   * Stores parentless commits and returns their ids. Each argument is a series of fast-import file commands. No ref
   * points to the commits yet, so set one before releasing the lock, or they may be garbage-collected.
   */
  async commit(...commits: Iterable<Part>[]): Promise<{ commit: string; tree: string }[]> {
    const store = this;
    function* parts(): Generator<Part> {
      for (const commands of commits) {
        // With a fixed date, the same contents always make the same commit.
        yield "reset refs/latest\ncommit refs/latest\nmark :1\ncommitter vibebox <> 0 +0000\ndata 0\n";
        for (const part of commands) {
          store.bytesWritten += part.length;
          yield part;
        }
        yield '\nget-mark :1\nls :1 ""\n';
      }
      // Reset the branch, so that fast-import does not write its ref.
      yield "reset refs/latest\n\n";
    }
    // Without deltas, deleting an object frees exactly its own size.
    const output = await fastImport(this.options, ["--force", "--depth=0"], parts());
    return [...output.matchAll(/^(\w+)\n\d+ tree (\w+)/gm)].map(([, commit = "", tree = ""]) => ({ commit, tree }));
  }

  /** The contents of these blobs, in order, with one in memory at a time. */
  blobs(ids: readonly string[]): AsyncGenerator<Buffer> {
    return readBlobs(ids, this.options);
  }

  /** Returns the ids of the blobs that are missing, or whose contents do not match their checksum. */
  async damagedAmong(ids: readonly string[]): Promise<Set<string>> {
    const damaged = new Set<string>();
    let rest = [...new Set(ids)];
    while (rest.length) {
      let at = 0;
      try {
        for await (const bytes of this.blobs(rest))
          if (blobId(bytes) !== rest[at++]) damaged.add(rest[at - 1] as string);
      } catch (error) {
        // Git stops at the first object that it cannot read, so the loop requests the rest again.
        if (!hasCode(error, "git_failed")) throw error;
        if (at < rest.length) damaged.add(rest[at++] as string);
      }
      rest = rest.slice(at);
    }
    return damaged;
  }

  /** Git never rewrites an object whose file exists, so a damaged object must be deleted first. */
  deleteObject(id: string): void {
    removeTree(path.join(this.folder, "objects", id.slice(0, 2), id.slice(2)));
  }

  /** Reads a full snapshot. Memory use grows with the tree, so prefer `readPair`. */
  async read(commit: string): Promise<Snapshot> {
    const [[extras], files] = await Promise.all([this.extrasOf([commit]), this.filesOf(commit, () => true)]);
    return snapshotOf(extras as Extras, files);
  }

  /** Reads two snapshots that contain every folder, but only the files that differ. */
  async readPair(from: string, to: string): Promise<[Snapshot, Snapshot]> {
    const files = [new Map<string, Entry>(), new Map<string, Entry>()] as const;
    const readTrees = async (): Promise<void> => {
      let header: string[] | undefined;
      const args = ["diff-tree", "-r", "-z", "--no-renames", from, to, "--", "files/"];
      await gitFields(args, this.options, (field) => {
        if (header) {
          for (const side of [0, 1] as const) {
            const mode = Number.parseInt(header[side] ?? "", 8);
            if (mode) files[side].set(field.slice("files/".length), { mode, blob: header[side + 2] ?? "" });
          }
        }
        header = header ? undefined : field.slice(1).split(" ");
      });
    };
    const [extras] = await Promise.all([this.extrasOf([from, to]), from !== to && readTrees()]);
    const [before, after] = extras as [Extras, Extras];
    const onlyMode = new Set([...changedModes(before, after)].filter((name) => !files.some((side) => side.has(name))));
    if (onlyMode.size)
      for (const [name, entry] of await this.filesOf(to, (name) => onlyMode.has(name)))
        for (const side of files) side.set(name, entry);
    return [snapshotOf(before, files[0]), snapshotOf(after, files[1])];
  }

  private async extrasOf(commits: string[]): Promise<Extras[]> {
    const all: Extras[] = [];
    for await (const bytes of this.blobs(commits.map((commit) => `${commit}:extras.json`)))
      all.push(migrateExtras(JSON.parse(bytes.toString())) as unknown as Extras);
    return all;
  }

  private async filesOf(commit: string, isWanted: (name: string) => boolean): Promise<Map<string, Entry>> {
    const files = new Map<string, Entry>();
    await gitFields(["ls-tree", "-r", "-z", commit, "files/"], this.options, (line) => {
      const [, mode = "", blob = "", name = ""] = /^(\d+) blob (\w+)\tfiles\/(.*)$/s.exec(line) ?? [];
      if (isWanted(name)) files.set(name, { mode: Number.parseInt(mode, 8), blob });
    });
    return files;
  }

  /** Whether the store's disk is nearly full. Git's error messages for that vary too much to match. */
  isDiskFull(): boolean {
    const { bavail, bsize } = fs.statfsSync(this.folder);
    return bavail * bsize < 1 << 20;
  }
}
