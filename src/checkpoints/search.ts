// Finds the checkpoint that `diff` and `undo` should use, and compares the project with that checkpoint.

import path from "node:path";
import { inodeKeyOf } from "../files/signature.ts";
import { hasCode, VibeboxError } from "../support/errors.ts";
import { type Capture, capture, pairWithEarlier } from "../tree/capture.ts";
import { CaptureCache } from "../tree/capture-cache.ts";
import { isInStore } from "../tree/replace.ts";
import { probe } from "../tree/scan.ts";
import { isLeftOut } from "../tree/snapshot.ts";
import { authorOf, type Runs } from "./authors.ts";
import {
  type Comparison,
  changedPaths,
  compare,
  type Scope,
  unrecoverablePaths,
  withoutHostChanges,
} from "./comparison.ts";
import type { History } from "./history.ts";
import { readJournal } from "./journal.ts";
import { addKeptVersions, KeptVersions } from "./kept/snapshots.ts";
import { authorsInTurn } from "./receipts.ts";
import { type Cause, type StoredCheckpoint, sinceMsOf } from "./records.ts";
import { signaturesAt } from "./signatures.ts";

const WITHIN_A_RUN: Cause["code"][] = ["before-undo", "after-undo", "before-accept"];

export interface Query extends Scope {
  directory: string;
  /** The paths of the sandbox's config, relative to the project's root. */
  configs: string[];
  /** A checkpoint's name or id. */
  name?: string;
  /** A second checkpoint, which takes the place of the project as it is now. */
  to?: string;
  /** The guest's changes so far. */
  runs: Runs;
  /** Leave out the paths that only the host changed. */
  guest?: boolean;
  /** Consider only the checkpoints that include the guest's disk. */
  machine?: boolean;
  /** Pass over the checkpoints of an undo or an accept, which would split a run in two. */
  wholeRun?: boolean;
  /** When the guest last made a held change, which no checkpoint has. Undefined if there is none. */
  heldMs?: number;
}

export interface Match {
  /** Undefined when no checkpoint differs from the project. */
  checkpoint: StoredCheckpoint | undefined;
  to?: StoredCheckpoint;
  comparison: Comparison;
}

/** `keptFolders` are ignored build folders to include anyway. */
export const captureProject = (
  history: History,
  directory: string,
  keptFolders?: readonly string[],
): Promise<Capture> =>
  capture(history.store, directory, "project", {
    keepsIgnored: (relative) => keptFolders?.includes(relative) ?? false,
  });

/** Newest first, except that a checkpoint taken after an undo is followed by its `next`. */
function searchOrder(history: History): StoredCheckpoint[] {
  const interrupted = history.byId(readJournal(history.id)?.target);
  const order = new Set(interrupted ? [interrupted] : []);
  for (const checkpoint of history.regular()) order.add(checkpoint).add(history.byId(checkpoint.next) ?? checkpoint);
  return [...order];
}

/** An undo's changes are the host's, so a search for the guest's would pass them, and go on to an earlier run's. */
function upToLastUndo(order: StoredCheckpoint[]): StoredCheckpoint[] {
  const next = order.find((one) => one.next !== undefined)?.next;
  return order.slice(0, order.findIndex(({ id }) => id === next) + 1 || undefined);
}

function candidatesFor(history: History, { name, machine, guest, wholeRun }: Query): StoredCheckpoint[] {
  const runStarts = wholeRun ? history.regular().filter(({ cause }) => !WITHIN_A_RUN.includes(cause.code)) : [];
  const order = runStarts.length ? runStarts : searchOrder(history);
  const all = name !== undefined ? [history.find(name)] : guest ? upToLastUndo(order) : order;
  const candidates = all.filter((one) => one.machine || !machine);
  if (candidates.length) return candidates;
  throw new VibeboxError(
    "not_found",
    machine ? "no matching checkpoint includes the guest's disk" : "this project has no checkpoint yet",
    `Take one with \`vibebox checkpoint${machine ? " --machine" : ""}\`.`,
  );
}

/** Awaits work that reads a checkpoint's objects, and turns a git failure into an error about that checkpoint. */
export function readingCheckpoint<T>(
  history: History,
  checkpoint: StoredCheckpoint | undefined,
  work: Promise<T>,
): Promise<T> {
  return work.catch((error: unknown) => {
    if (!checkpoint || !hasCode(error, "git_failed") || history.store.isDiskFull()) throw error;
    // The next capture then reads every file again, which restores each object that the project still has.
    new CaptureCache(history.store, "project").clear();
    throw new VibeboxError(
      "record_corrupt",
      `checkpoint ${checkpoint.id} cannot be read, since files in ${history.store.folder} are damaged`,
      "Your project is unchanged. Name another checkpoint from `vibebox checkpoints`, or take a new one.",
    );
  });
}

/** `current` is an ordinary capture of the project as it is now. */
export async function compareWith(
  history: History,
  checkpoint: StoredCheckpoint,
  query: Query,
  current: Capture,
): Promise<Comparison> {
  const pair = pairWithEarlier(history.store, query.directory, "project", checkpoint.commit, current.commit);
  const { earlier, now } = await readingCheckpoint(history, checkpoint, pair);
  const sinceMs = sinceMsOf(checkpoint);
  const versions = new KeptVersions(history.id, query.directory, sinceMs);
  const isChangedByGuest = (relative: string): boolean => (query.runs.byPath.get(relative)?.endMs ?? 0) >= sinceMs;
  const kept = addKeptVersions(versions, [earlier, now], { sinceMs, isChangedByGuest });
  const comparison = compare(earlier, now, query, Date.parse(checkpoint.time), kept);
  const unkept = new Set(kept.unkept);
  const keptInodes = new Set([...kept.known.values()].map((record) => `/${record?.was?.version?.key.split("-")[0]}`));
  const paths = changedPaths(comparison);
  const signatures = signaturesAt(query.directory, paths);
  for (const relative of paths) {
    const [entry, record] = [earlier.entries.get(relative), kept.known.get(relative)];
    // A kept version includes all that the host had done by then. The host's new file that is still there is also its work.
    const isNewFile = record?.was && now.entries.has(relative) && !isLeftOut({ leftOut: earlier.leftOut }, relative);
    const signature = signatures.get(relative);
    // A file that was moved here may be the only copy of the host's edit, unless undo puts it back where it was.
    const mayHoldHostEdit = record?.isMoveTarget && !keptInodes.has(inodeKeyOf(signature ?? ""));
    const question = {
      path: relative,
      sinceMs: record && !isNewFile && !mayHoldHostEdit ? record.atMs : sinceMs,
      isInCheckpoint: entry !== undefined || earlier.leftOut.has(relative) || unkept.has(relative),
      blob: entry && isInStore(entry) ? entry.blob : undefined,
      isKept: (inode: string) => record !== undefined && !isNewFile && keptInodes.has(inode),
      signature,
    };
    comparison.authors.set(relative, authorOf(query.runs, question));
  }
  return query.guest ? withoutHostChanges(comparison) : comparison;
}

/**
 * A config change alone does not count against an automatic checkpoint. Otherwise, tightening the config after entering
 * the sandbox would hide the damage done before that entry.
 */
function hasChanges({ cause, time }: StoredCheckpoint, { changes, nowExcluded }: Comparison, query: Query): boolean {
  const isAutomatic = cause.code === "before-entry" || cause.code === "before-agent";
  const counts = (relative: string): boolean =>
    !isAutomatic || query.name !== undefined || !query.configs.includes(relative) || query.paths.includes(relative);
  const hasHeldChange = (query.heldMs ?? 0) >= Date.parse(time);
  return hasHeldChange || nowExcluded.length > 0 || changes.some((change) => counts(change.path));
}

function requireKnownPaths({ directory, paths, name }: Query, { earlier }: Comparison): void {
  const unknown = paths.find(
    (relative) =>
      probe(path.join(directory, relative)).state === "absent" && !isLeftOut({ leftOut: earlier.leftOut }, relative),
  );
  if (unknown === undefined) return;
  throw new VibeboxError(
    "not_found",
    `${path.join(directory, unknown)} is neither in the project nor in ${name === undefined ? "a" : "that"} checkpoint`,
    "Paths are matched literally; globs are not supported.",
  );
}

/** Its receipt then says who changed each file. */
export const isOneTurn = ({ name, to }: Pick<Query, "name" | "to">): boolean => to === `${name}.end`;

async function compareTwo(history: History, query: Query, names: [from: string, to: string]): Promise<Match> {
  const [checkpoint, to] = [history.find(names[0]), history.find(names[1])];
  const pair = history.store.readPair(checkpoint.commit, to.commit);
  const [earlier, later] = await readingCheckpoint(history, checkpoint, pair);
  const sinceMs = sinceMsOf(checkpoint);
  const versions = new KeptVersions(history.id, query.directory, sinceMs);
  const kept = addKeptVersions(versions, [earlier, later], { sinceMs, laterMs: sinceMsOf(to) });
  const comparison = compare(earlier, later, query, Date.parse(checkpoint.time), kept);
  if (isOneTurn(query)) {
    const authorOfTurn = authorsInTurn(history.id, checkpoint.id);
    for (const relative of changedPaths(comparison)) comparison.authors.set(relative, authorOfTurn(relative));
  }
  return { checkpoint, to, comparison: query.guest ? withoutHostChanges(comparison) : comparison };
}

/** Without a name: the newest checkpoint that differs from the project. */
export async function findCheckpoint(history: History, query: Query): Promise<Match> {
  if (query.name !== undefined && query.to !== undefined) return compareTwo(history, query, [query.name, query.to]);
  const candidates = candidatesFor(history, query);
  const current = await captureProject(history, query.directory);
  let newest: Match | undefined;
  let fallback: Match | undefined;
  for (const checkpoint of candidates) {
    const comparison = await compareWith(history, checkpoint, query, current);
    const match = { checkpoint, comparison };
    if (hasChanges(checkpoint, comparison, query) || query.machine) return match;
    // A change that no checkpoint can restore ends the search only if it is the latest change.
    const unrestorable = [unrecoverablePaths(comparison), comparison.excludedChanges, comparison.unkept];
    if (!newest && unrestorable.some((list) => list.length)) return match;
    newest ??= match;
    if (comparison.excludedChanges.length || comparison.changes.length) fallback ??= match;
  }
  const { checkpoint, comparison } = newest as Match;
  if (query.heldMs === undefined) requireKnownPaths(query, comparison);
  return fallback ?? { checkpoint: query.name === undefined ? undefined : checkpoint, comparison };
}
