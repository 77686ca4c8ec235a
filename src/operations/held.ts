// The held changes of a sandbox, for `diff`, `undo`, `accept` and `reset`.

import { heldBetween } from "../checkpoints/held-records.ts";
import type { History } from "../checkpoints/history.ts";
import type { Match } from "../checkpoints/search.ts";
import type { PathPolicy } from "../policy/paths.ts";
import { whetherRunningOrNot } from "../supervisor/instance-work.ts";
import type { FileChange } from "../support/api.ts";
import { isAtOrUnder } from "../support/paths.ts";
import type { Notify } from "../support/text.ts";
import { type DiffView, describe, diffView } from "../tree/diff.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import type { Drop } from "../tree/overlay.ts";
import { storeHeld } from "../tree/overlay-differences.ts";
import {
  changedMsOf,
  heldEntriesOf,
  isRepositoryFolder,
  type OverlayEntry,
  redactedEntriesOf,
} from "../tree/overlay-entries.ts";
import { isInStore } from "../tree/replace.ts";
import { byPath, type Difference } from "../tree/snapshot.ts";
import type { ObjectStore } from "../tree/store.ts";

/** Naming anything in a repository chooses all of it. */
const isChosen = (paths: readonly string[], path: string): boolean =>
  !paths.length || paths.some((top) => isAtOrUnder(top, path) || (isRepositoryFolder(path) && isAtOrUnder(path, top)));

/** Tests whether a held change is among those that the caller asked for, and may see. */
export const heldFilter =
  (paths: readonly string[], policy?: PathPolicy) =>
  ({ path }: { path: string }): boolean =>
    isChosen(paths, path) && !policy?.isHidden(path);

/** Without `paths`, all of them. */
export function heldChanges(
  id: string,
  directory: string,
  paths: readonly string[] = [],
  policy?: PathPolicy,
): OverlayEntry[] {
  return heldEntriesOf(overlayOf(id), directory).filter(heldFilter(paths, policy));
}

export const redactedChanges = (id: string): OverlayEntry[] => redactedEntriesOf(overlayOf(id));

/** Undefined if there is no entry. */
export const newestOf = (entries: OverlayEntry[]): number | undefined =>
  entries.reduce<number | undefined>((newest, entry) => Math.max(newest ?? 0, changedMsOf(entry)), undefined);

export const statusOf = ({ own, cover }: OverlayEntry): FileChange["status"] =>
  !own ? "deleted" : cover ? "modified" : "added";

export const nameOf = ({ path, own, cover }: OverlayEntry): string =>
  (own ?? cover)?.stats.isDirectory() ? `${path}/` : path;

/** Between two checkpoints, the held changes of that time. Otherwise those of `entries`, as they are now. */
export async function heldDifferences(
  { id, store }: History,
  directory: string,
  { checkpoint, to }: Pick<Match, "checkpoint" | "to">,
  entries: OverlayEntry[],
): Promise<Difference[]> {
  if (checkpoint && to) return heldBetween(id, checkpoint, to)?.changes ?? [];
  return (await storeHeld(store, overlayOf(id), directory, entries)).shown;
}

/** `others` are the repositories, and the files whose contents the store does not have. */
export function splitHeld(changes: readonly Difference[]): { stored: Difference[]; others: FileChange[] } {
  const isStored = ({ from, to }: Difference): boolean => [from, to].every((entry) => !entry?.blob || isInStore(entry));
  const repositories = changes.filter(({ path, to }) => isRepositoryFolder(path) && to?.blob === "");
  const others = [...repositories, ...changes.filter((change) => !isStored(change))];
  return { stored: changes.filter(isStored), others: others.flatMap((change) => describe([change])) };
}

/** Each file is marked as held. */
export async function heldView(
  store: ObjectStore,
  changes: readonly Difference[],
  withPatch: boolean,
): Promise<DiffView> {
  const { stored, others } = splitHeld(changes);
  const view = await diffView(store, stored, { hooksPath: Promise.resolve(undefined), withPatch });
  const files = new Map(
    [...others, ...view.files].map((file) => [file.path, { ...file, runsOnHost: true, held: true }]),
  );
  return { ...view, files: [...files.values()].sort(byPath) };
}

/** Returns the paths that the guest has changed since their stamps, which stay held. See `drop` in tree/overlay.ts. */
export function dropHeld(id: string, paths: Drop[], notify: Notify, keptAsOf?: number): Promise<string[]> {
  if (!paths.length) return Promise.resolve([]);
  return whetherRunningOrNot(id, {
    ask: async (client) => (await client.request("drop", { paths, keptAsOf })) ?? undefined,
    whileStopped: () => overlayOf(id).drop(paths, keptAsOf),
    onWait: () => notify("waiting for the sandbox to finish starting or stopping"),
  });
}

/** The deepest first, so that a folder is dropped after its contents. */
export function stampsOf(id: string, entries: OverlayEntry[]): Drop[] {
  const overlay = overlayOf(id);
  return entries.map(({ path }): Drop => [path, overlay.stamp(path)]).reverse();
}
