// Stores a folder's current contents as a commit. Only the files that have changed since the last capture are read, and
// the commit is written as a list of changes to the previous commit.

import { dataOf, type Part } from "../host/fast-import.ts";
import { CHECKPOINT_LIMITS, type Limits, type Omission } from "../policy/limits.ts";
import { hasCode } from "../support/errors.ts";
import { childOf, parentOf } from "../support/paths.ts";
import { CaptureCache, type Captured } from "./capture-cache.ts";
import { type FolderRecord, filesOf, packFiles } from "./folder-record.ts";
import type { Snapshot } from "./snapshot.ts";
import { changedInIndex, type IndexedFile, inGitOrder, writeStatIndex } from "./stat-index.ts";
import { blobId, type Extras, type ObjectStore } from "./store.ts";
import { type FolderUpdate, isWide, storeFiles, storeWideFolder, treePath } from "./store-files.ts";
import { type Survey, surveyTree } from "./survey.ts";

/** For fewer files than this, starting git costs more than it saves. */
const MIN_INDEXED_FILES = 2000;
/** The index is rewritten once this fraction of the files is missing from it or outdated. */
const MAX_UNINDEXED_FRACTION = 0.05;

export interface CaptureOptions {
  /** Returns true for an ignored build folder that must be included anyway. */
  keepsIgnored?(relative: string): boolean;
  limits?: Limits;
}

export interface Capture {
  commit: string;
  leftOut: Map<string, Omission>;
}

type Written = Pick<Captured, "commit" | "tree" | "extras">;

function extrasOf({ folders, leftOutFolders }: Survey): Extras {
  const extras: Extras = { modes: [], leftOut: [...leftOutFolders], stamps: [], repositories: [] };
  for (const [folder, record] of folders) {
    if (folder) extras.modes.push([folder, record.mode]);
    if (record.repository) extras.repositories.push([folder, record.repository]);
    for (const [name, mode] of record.unusualModes) extras.modes.push([childOf(folder, name), mode]);
    for (const [name, omission, stamp] of record.leftOut) {
      extras.leftOut.push([childOf(folder, name), omission]);
      if (stamp) extras.stamps.push([childOf(folder, name), stamp]);
    }
  }
  extras.leftOut.sort(([one], [other]) => (one < other ? -1 : 1));
  return extras;
}

const serialized = (survey: Survey): Buffer => Buffer.from(JSON.stringify(extrasOf(survey)));

/** Also fills in the blob ids in the survey's records. */
async function commitOf(
  store: ObjectStore,
  root: string,
  survey: Survey,
  last: Captured | undefined,
  limits: Limits,
): Promise<Written> {
  const { folders } = survey;
  const relisted = [...folders].filter(([folder, record]) => record !== last?.folders.get(folder));
  const hasSameFiles = (folder: string, { files }: FolderRecord): boolean =>
    last?.folders.get(folder)?.files.equals(files) ?? false;
  const areFilesUnchanged = relisted.every(([folder, record]) => hasSameFiles(folder, record));
  if (last && areFilesUnchanged && blobId(serialized(survey)) === last.extras) return last;
  const updates: FolderUpdate[] = relisted
    .filter(([folder, record]) => !hasSameFiles(folder, record))
    .map(([folder, record]) => ({ root, folder, record, previous: last?.folders.get(folder), limits }));
  const wide = new Map<FolderUpdate, Awaited<ReturnType<typeof storeWideFolder>>>();
  for (const update of updates.filter(isWide)) wide.set(update, await storeWideFolder(store, update));
  let extras = "";
  function* commands(): Generator<Part> {
    if (last) yield `M 040000 ${last.tree} ""\n`;
    for (const folder of last?.folders.keys() ?? [])
      if (!folders.has(folder) && folders.has(parentOf(folder))) yield `D ${treePath(folder)}\n`;
    for (const update of updates) {
      const stored = wide.get(update);
      if (stored) yield `${stored.tree ? `M 040000 ${stored.tree}` : "D"} ${treePath(update.folder)}\n`;
      folders.set(update.folder, stored?.record ?? (yield* storeFiles(update)));
    }
    const bytes = serialized(survey);
    extras = blobId(bytes);
    if (extras !== last?.extras) yield* ["M 100644 inline extras.json\n", ...dataOf(bytes)];
  }
  const [written] = await store.commit(commands());
  return { ...(written as Omit<Written, "extras">), extras };
}

/** Rewrites the stat index if that would save the next capture enough work. Returns whether it did. */
function refreshIndex(cache: CaptureCache, { folders }: Survey, outdated: number): boolean {
  const sum = (field: "indexed" | "indexable"): number =>
    [...folders.values()].reduce((total, record) => total + record[field], 0);
  const total = sum("indexed") + sum("indexable");
  if (total < MIN_INDEXED_FILES || Math.max(sum("indexable"), outdated) < total * MAX_UNINDEXED_FRACTION) return false;
  function* indexedFiles(folder: string): Generator<IndexedFile> {
    const record = folders.get(folder);
    if (!record) return;
    const files = filesOf(record);
    const indexed = files.filter(({ status }) => status !== "recent");
    for (const file of indexed) file.status = "indexed";
    folders.set(folder, { ...record, ...packFiles(files) });
    for (const entry of inGitOrder([...indexed, ...record.subfolders.map((name) => ({ name, isFolder: true }))])) {
      const relative = childOf(folder, entry.name);
      if ("mode" in entry) yield { path: relative, mode: entry.mode, signature: entry.signature };
      else yield* indexedFiles(relative);
    }
  }
  writeStatIndex(cache.indexFile, indexedFiles(""));
  return true;
}

/** `name` selects the tree's cache. The commit is kept until the next capture with the same name. */
export async function capture(
  store: ObjectStore,
  root: string,
  name: string,
  options: CaptureOptions = {},
): Promise<Capture> {
  const { limits = CHECKPOINT_LIMITS, keepsIgnored = () => false } = options;
  const cache = new CaptureCache(store, name);
  const index = cache.indexIdentity();
  // Git checks the index in parallel while Node loads the cache.
  const [reported, last] = await Promise.all([index && changedInIndex(store, root, cache.indexFile), cache.load()]);
  const changed = reported && last?.index === index ? reported : undefined;
  if (!last) cache.clear();
  const survey = await surveyTree(root, { limits, keepsIgnored, changed, previous: last?.folders ?? new Map() });
  let stored: Written;
  try {
    stored = await commitOf(store, root, survey, last, limits);
  } catch (error) {
    if (!last || !hasCode(error, "git_failed") || store.isDiskFull()) throw error;
    // The last capture's objects are damaged, so start over and read every file from the tree.
    cache.clear();
    return capture(store, root, name, options);
  }
  const isReindexed = !store.isTemporary && refreshIndex(cache, survey, changed?.size ?? 0);
  const hasNewSignatures = [...survey.folders].some(
    ([folder, { signature }]) => signature !== last?.folders.get(folder)?.signature,
  );
  if (stored !== last || isReindexed || hasNewSignatures) {
    const trusted = isReindexed || changed ? cache.indexIdentity() : undefined;
    cache.save({ ...stored, folders: survey.folders, index: trusted });
  }
  return { commit: stored.commit, leftOut: new Map(extrasOf(survey).leftOut) };
}

/**
 * Reads an earlier commit and a new capture, for comparison. A new line in a .gitignore must not hide the changes to a
 * folder that the earlier commit contains, so in that case the tree is captured again, including that folder.
 */
export async function pairWithEarlier(
  store: ObjectStore,
  root: string,
  name: string,
  earlierCommit: string,
  commit: string,
): Promise<{ commit: string; earlier: Snapshot; now: Snapshot }> {
  const [earlier, now] = await store.readPair(earlierCommit, commit);
  const keepsIgnored = (relative: string): boolean => earlier.entries.has(relative);
  if (![...now.leftOut].some(([relative, omission]) => omission === "ignored-build" && keepsIgnored(relative)))
    return { commit, earlier, now };
  const fuller = await capture(store, root, name, { keepsIgnored });
  const pair = await store.readPair(earlierCommit, fuller.commit);
  return { commit: fuller.commit, earlier: pair[0], now: pair[1] };
}
