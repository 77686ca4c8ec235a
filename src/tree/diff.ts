// Shows differences to people: as a list of files, with counts of lines, or as a patch.
import { quotePath } from "../host/fast-import.ts";
import { gitBytes, gitFields } from "../host/git.ts";
import { MARKER } from "../policy/paths.ts";
import { runsOnHost } from "../policy/run-by-host.ts";
import type { Diff, FileChange } from "../support/api.ts";
import { decode, splitFields } from "../support/bytes.ts";
import { parentOf } from "../support/paths.ts";
import type { Notify } from "../support/text.ts";
import { truncateList } from "../support/text.ts";
import { type Difference, type Entry, gitMode, isFolder } from "./snapshot.ts";
import type { ObjectStore } from "./store.ts";

/** A patch is one string, and Node's maximum string length is about twice this. */
const MAX_PATCHED_BYTES = 200e6;
const MAX_NAMED_FILES = 20;
/** Git treats a file as binary if there is a zero byte among this many first bytes. */
const BINARY_PROBE_BYTES = 8000;

/** With more added or deleted files than this, only a file with the same contents counts as renamed. */
const FIND_RENAMES = ["--find-renames", "-l1000"];
const MAX_QUICK_RENAME_FILES = 100;

export interface DiffView extends Pick<Diff, "files" | "patch"> {
  /** The files that were too large to fit in the patch. */
  notInPatch: string[];
}

const isAbsentOrFolder = (entry: Entry | undefined): boolean => entry === undefined || isFolder(entry);

/** A folder that was added or deleted along with its contents gets no entry of its own. */
export function describe(found: readonly Difference[], hooksPath?: string): FileChange[] {
  const parents = new Set(found.map(({ path }) => parentOf(path)));
  return found
    .filter(
      ({ path, from, to }) => !(isAbsentOrFolder(from) && isAbsentOrFolder(to) && parents.has(path) && !(from && to)),
    )
    .map(({ path, from, to }) => ({
      path: isAbsentOrFolder(from) && isAbsentOrFolder(to) ? `${path}/` : path,
      status: !from ? "added" : !to ? "deleted" : "modified",
      runsOnHost: runsOnHost(path, hooksPath),
    }));
}

/** Git puts no ".git" in a tree, so such a folder goes by a name that no path in a project can have. */
const GIT_FOLDER = /(?<=^|\/)(?=\.git(?:\/|$))/gi;
const STAND_IN = `${MARKER}/x`;
const withRealNames = (text: string): string => text.replaceAll(STAND_IN, "");

/** Returns the arguments for a `git diff-tree` that covers only these differences. */
async function diffTreeOf(store: ObjectStore, found: readonly Difference[]): Promise<string[]> {
  function* side(end: "from" | "to"): Generator<string> {
    for (const { path, [end]: entry } of found)
      if (entry?.blob) yield `M ${gitMode(entry)} ${entry.blob} ${quotePath(path.replace(GIT_FOLDER, STAND_IN))}\n`;
  }
  return ["diff-tree", "-r", ...(await store.commit(side("from"), side("to"))).map(({ tree }) => tree)];
}

/** Undefined for a binary file. */
function lineCount(bytes: Buffer): number | undefined {
  if (bytes.subarray(0, BINARY_PROBE_BYTES).includes(0)) return undefined;
  let count = bytes.length && bytes.at(-1) !== 10 ? 1 : 0;
  for (let at = 0; at < bytes.length; at++) if (bytes[at] === 10) count++;
  return count;
}

/** Counts the lines added and removed in each text file. An added or deleted file is counted without a diff. */
async function countLines(store: ObjectStore, found: readonly Difference[]): Promise<Map<string, [number, number]>> {
  const lines = new Map<string, [number, number]>();
  const modified = found.filter(({ from, to }) => from?.blob && to?.blob);
  const addedOrDeleted = found.filter(({ from, to }) => Boolean(from?.blob) !== Boolean(to?.blob));
  let next = 0;
  for await (const bytes of store.blobs(addedOrDeleted.map(({ from, to }) => from?.blob || to?.blob || ""))) {
    const { path, to } = addedOrDeleted[next++] as Difference;
    const count = lineCount(bytes);
    if (count !== undefined) lines.set(path, to?.blob ? [count, 0] : [0, count]);
  }
  if (modified.length)
    await gitFields([...(await diffTreeOf(store, modified)), "--numstat", "-z"], store.options, (row) => {
      const [, added, removed, path = ""] = /^(\d+)\t(\d+)\t(.*)$/s.exec(row) ?? [];
      if (added) lines.set(withRealNames(path), [Number(added), Number(removed)]);
    });
  return lines;
}

type Rename = Pick<FileChange, "renamedFrom" | "renamedTo" | "linesAdded" | "linesRemoved">;

const addedAndDeleted = (found: readonly Difference[]): [Difference[], Difference[]] => [
  found.filter(({ from, to }) => !from && to?.blob),
  found.filter(({ from, to }) => from?.blob && !to),
];

/** Git reads each added and each deleted file to compare them, which for thousands takes a second. */
export function areRenamesSlowToFind(found: readonly Difference[]): boolean {
  const [added, deleted] = addedAndDeleted(found);
  return added.length > 0 && deleted.length > 0 && added.length + deleted.length > MAX_QUICK_RENAME_FILES;
}

/** Has an entry for both paths of each rename. */
export async function findRenames(store: ObjectStore, found: readonly Difference[]): Promise<Map<string, Rename>> {
  const renames = new Map<string, Rename>();
  const [added, deleted] = addedAndDeleted(found);
  if (!added.length || !deleted.length) return renames;
  const args = [
    ...(await diffTreeOf(store, [...added, ...deleted])),
    ...FIND_RENAMES,
    "--diff-filter=R",
    "--numstat",
    "-z",
  ];
  const fields = splitFields(await gitBytes(args, store.options)).map(withRealNames);
  for (let at = 0; at < fields.length; at += 3) {
    const [counts = "", from = "", to = ""] = fields.slice(at, at + 3);
    // A binary file has no counts.
    const [linesAdded, linesRemoved] = /^(\d+)\t(\d+)/.exec(counts)?.slice(1).map(Number) ?? [];
    renames.set(to, { renamedFrom: from, linesAdded, linesRemoved });
    renames.set(from, { renamedTo: to, linesAdded: 0, linesRemoved: 0 });
  }
  return renames;
}

/** Returns the largest text files, which must be left out for the rest to fit in one patch. */
async function tooLargeForPatch(store: ObjectStore, texts: readonly Difference[]): Promise<Set<string>> {
  const ids = texts.flatMap(({ from, to }) => [from?.blob, to?.blob].filter(Boolean));
  const sizes = (await store.git(["cat-file", "--batch-check=%(objectsize)"], ids.join("\n"))).split("\n");
  const sizeOf = new Map(ids.map((id, at) => [id, Number(sizes[at])]));
  const sized = texts.map(({ path, from, to }) => ({
    path,
    size: (sizeOf.get(from?.blob) ?? 0) + (sizeOf.get(to?.blob) ?? 0),
  }));
  let room = MAX_PATCHED_BYTES;
  const leftOut = new Set<string>();
  for (const { path, size } of sized.sort((one, other) => one.size - other.size)) {
    room -= size;
    if (room < 0) leftOut.add(path);
  }
  return leftOut;
}

/** Without `withPatch`, the patch is empty, and none is built. */
export async function diffView(
  store: ObjectStore,
  found: readonly Difference[],
  { hooksPath, withPatch }: { hooksPath: Promise<string | undefined>; withPatch: boolean },
): Promise<DiffView> {
  const lines = await countLines(store, found);
  const renames = await findRenames(store, found);
  const files = describe(found, await hooksPath).map((file) => {
    const [linesAdded, linesRemoved] = lines.get(file.path) ?? [];
    return { ...file, linesAdded, linesRemoved, ...renames.get(file.path) };
  });
  if (!withPatch || !found.length) return { files, patch: "", notInPatch: [] };
  const tooLarge = await tooLargeForPatch(
    store,
    found.filter(({ path }) => lines.has(path)),
  );
  const patched = found.filter(({ path }) => !tooLarge.has(path));
  const patch = decode(
    await gitBytes([...(await diffTreeOf(store, patched)), ...FIND_RENAMES, "--patch"], store.options),
  );
  // A file's heading ends where its first hunk starts.
  const named = patch.includes(STAND_IN)
    ? patch.replace(/(?<![^\n])diff --git [^\n]*\n(?:[^@\n][^\n]*\n)*/g, withRealNames)
    : patch;
  return { files, patch: named, notInPatch: [...tooLarge].sort() };
}

/** Adds the changes that have no contents to compare, and reports the files that the patch leaves out. */
export function finishDiff(
  notify: Notify,
  { files, patch, notInPatch }: DiffView,
  uncompared: Pick<FileChange, "path" | "status">[],
): Pick<Diff, "files" | "patch"> {
  if (notInPatch.length)
    notify(
      `a patch covers at most ${MAX_PATCHED_BYTES / 1e6} MB of files, so it leaves out the largest files:`,
      truncateList(notInPatch, MAX_NAMED_FILES),
    );
  return { files: [...files, ...uncompared.map((file) => ({ ...file, runsOnHost: runsOnHost(file.path) }))], patch };
}
