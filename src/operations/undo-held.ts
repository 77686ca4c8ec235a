// Decides which of the guest's own versions in the overlay an undo drops.
import { acceptedSince, heldBetween } from "../checkpoints/held-records.ts";
import type { UndoPreview } from "../checkpoints/undo.ts";
import type { PathPolicy } from "../policy/paths.ts";
import type { FileChange, UndoResult } from "../support/api.ts";
import { isAtOrUnder, parentsOf } from "../support/paths.ts";
import { type Drop, isPrivateCover } from "../tree/overlay.ts";
import { changedMsOf, type OverlayEntry } from "../tree/overlay-entries.ts";
import { type Difference, isFolder } from "../tree/snapshot.ts";
import { heldChanges, heldFilter, nameOf, redactedChanges, stampsOf, statusOf } from "./held.ts";

export interface Drops {
  dropped: OverlayEntry[];
  /** As those entries were when they were chosen. One that changes afterwards is not dropped. */
  stamps: Drop[];
  notDropped: UndoResult["notRestored"];
  /** The undo was meant to take back some of `notDropped`. */
  isIncomplete: boolean;
}

const leaving = (entries: OverlayEntry[], reason: string): Drops["notDropped"] =>
  entries.map((entry) => ({ path: nameOf(entry), reason: `${reason}; \`vibebox undo -- PATH\` drops it` }));

/** The guest's own version of a redacted file is dropped only by name. One that it has deleted comes back, as does a dependency folder. */
export function droppable(id: string, directory: string, paths: string[], policy: PathPolicy): OverlayEntry[] {
  const isWanted = ({ path, own }: OverlayEntry): boolean =>
    own ? paths.includes(path) : !paths.length || paths.some((top) => isAtOrUnder(top, path));
  return [...heldChanges(id, directory, paths, policy), ...redactedChanges(id).filter(isWanted)];
}

/** A held change from before `sinceMs` is a part of the state to go back to. */
export function dropsSince(id: string, entries: OverlayEntry[], sinceMs: number): Drops {
  const older = entries.filter((entry) => changedMsOf(entry) < sinceMs && !isPrivateCover(entry.cover));
  const dropped = entries.filter((entry) => changedMsOf(entry) >= sinceMs);
  return {
    dropped,
    stamps: stampsOf(id, dropped),
    notDropped: leaving(older, "it is held from before the checkpoint"),
    isIncomplete: false,
  };
}

/** Dropping a change takes all of it, so only those go that were made in that time alone. */
export function dropsBetween(
  id: string,
  directory: string,
  { checkpoint, to, paths }: UndoPreview,
  policy: PathPolicy,
): Drops {
  const between = checkpoint && to && heldBetween(id, checkpoint, to);
  if (!between) return { dropped: [], stamps: [], notDropped: [], isIncomplete: false };
  const changed = new Set(between.paths);
  const entries = heldChanges(id, directory, paths, policy).filter(({ path }) => changed.has(path));
  const stamps = stampsOf(id, entries).filter(([path, stamp]) => between.whollyNew.get(path) === stamp);
  const going = new Set(stamps.map(([path]) => path));
  const accepted = acceptedSince(id, to);
  const naming = (named: string[], reason: string): Drops["notDropped"] =>
    named.map((path) => ({ path, reason })).filter(heldFilter(paths, policy));
  const notDropped = [
    ...leaving(
      entries.filter(({ path }) => !going.has(path)),
      "its held change may have earlier or later work too",
    ),
    ...naming(between.gone, "the sandbox took back an earlier held change there, which undo cannot make again"),
    ...naming(
      between.paths.filter((path) => accepted.has(path)),
      "you have accepted that change since, so it is yours",
    ),
  ];
  return {
    dropped: entries.filter(({ path }) => going.has(path)),
    stamps,
    notDropped,
    isIncomplete: notDropped.length > 0,
  };
}

/** The guest sees a held change only while the host has its folder, so that folder is not deleted. */
export function sparingHeld(id: string, directory: string, steps: Difference[], dropped: OverlayEntry[]): Difference[] {
  const deletesFolder = ({ from, to }: Difference): boolean => isFolder(from) && !to;
  if (!steps.some(deletesFolder)) return steps;
  const going = new Set(dropped.map(({ path }) => path));
  const staying = heldChanges(id, directory).filter(({ path, own }) => own && !going.has(path));
  const needed = new Set(staying.flatMap(({ path }) => parentsOf(path)));
  return steps.filter((step) => !(deletesFolder(step) && needed.has(step.path)));
}

const REVERSED = { added: "deleted", deleted: "added", modified: "modified" } as const;

export const describeDrop = (entry: OverlayEntry): FileChange => ({
  ...{ path: nameOf(entry), status: REVERSED[statusOf(entry)], runsOnHost: !isPrivateCover(entry.cover) },
  ...{ held: true, changedBy: "guest" as const },
});
