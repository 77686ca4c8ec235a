// Records the held changes at the start and at the end of each turn. No checkpoint has them, and the overlay keeps only
// their latest versions, so only these records say which turn made which.
import path from "node:path";
import * as z from "zod/mini";
import { readRecordIfIntact, writeRecord } from "../store/records.ts";
import { tolerating } from "../support/errors.ts";
import { makePrivateFolder } from "../support/files.ts";
import { pathFilter } from "../support/paths.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import { storeHeld } from "../tree/overlay-differences.ts";
import { heldEntriesOf, unlessGone } from "../tree/overlay-entries.ts";
import { compareHeld, type HeldBetween, type HeldState } from "./held-comparison.ts";
import type { History } from "./history.ts";
import { heldRef } from "./index-file.ts";
import { turnsFolder } from "./receipts.ts";
import type { StoredCheckpoint } from "./records.ts";

/** With more held changes than this, none counts as a turn's. */
const MAX_ENTRIES = 20_000;

const ENTRY = z.optional(z.object({ mode: z.int(), blob: z.string() }));

const STATE: z.ZodMiniType<HeldState> = z.object({
  entries: z.array(z.object({ path: z.string(), stamp: z.string(), isDeleted: z.boolean() })),
  changes: z.array(z.object({ path: z.string(), from: ENTRY, to: ENTRY })),
});

const RELEASES = z.object({
  releases: z.array(z.object({ path: z.string(), atMs: z.number(), isAccepted: z.boolean() })),
});

/** A turn's checkpoint, or the end of that turn. */
export type Moment = Pick<StoredCheckpoint, "id" | "time" | "isTurnEnd">;

const sideOf = ({ isTurnEnd }: Pick<Moment, "isTurnEnd">): string => (isTurnEnd ? "end" : "start");

const fileOf = (id: string, moment: Omit<Moment, "time">): string =>
  path.join(turnsFolder(id), `${moment.id}.held-at-${sideOf(moment)}.json`);

const releasesFile = (id: string): string => path.join(turnsFolder(id), "releases.json");

const readReleases = (id: string): z.infer<typeof RELEASES>["releases"] =>
  readRecordIfIntact(releasesFile(id), RELEASES)?.releases ?? [];

export async function recordHeld(
  { id, store }: History,
  directory: string,
  moment: Omit<Moment, "time">,
): Promise<void> {
  const overlay = overlayOf(id);
  const held = heldEntriesOf(overlay, directory);
  if (held.length > MAX_ENTRIES) return;
  // An empty stamp matches no later one.
  const entries = held.map(({ path, own }) => ({
    path,
    stamp: unlessGone(() => overlay.stamp(path)) ?? "",
    isDeleted: !own,
  }));
  const { shown, commit } = await storeHeld(store, overlay, directory, held);
  if (commit) store.refs.set(`${heldRef(moment.id)}/${sideOf(moment)}`, commit);
  makePrivateFolder(turnsFolder(id));
  writeRecord(fileOf(id, moment), { entries, changes: shown }, { flush: false });
}

/** Call when the user has accepted or dropped held changes, so that their going is not taken for a turn's work. */
export function recordReleased(id: string, paths: string[], { isAccepted }: { isAccepted: boolean }): void {
  if (!paths.length) return;
  const releases = [...readReleases(id), ...paths.map((path) => ({ path, atMs: Date.now(), isAccepted }))].slice(
    -MAX_ENTRIES,
  );
  // An undo must work on a full disk.
  tolerating(["ENOSPC", "EDQUOT"], () => {
    makePrivateFolder(turnsFolder(id));
    writeRecord(releasesFile(id), { releases }, { flush: false });
  });
}

export const acceptedSince = (id: string, { time }: Moment): Set<string> =>
  new Set(
    readReleases(id).flatMap(({ path, atMs, isAccepted }) => (isAccepted && atMs >= Date.parse(time) ? path : [])),
  );

/** Undefined unless both moments have a record. This needs no lock. */
export function heldBetween(id: string, from: Moment, to: Moment): HeldBetween | undefined {
  const [before, after] = [from, to].map((moment) => readRecordIfIntact(fileOf(id, moment), STATE));
  if (!before || !after) return undefined;
  const released = readReleases(id).flatMap(({ path, atMs }) =>
    atMs >= Date.parse(from.time) && atMs <= Date.parse(to.time) ? path : [],
  );
  const wasReleased = pathFilter(released);
  const stayed = ({ path }: { path: string }): boolean => !released.length || !wasReleased(path);
  return compareHeld({ entries: before.entries.filter(stayed), changes: before.changes.filter(stayed) }, after);
}
