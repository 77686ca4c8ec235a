// Stores the files as a turn found them and as it left them, and lists what the turn changed.

import type { FileChange, Turn } from "../support/api.ts";
import { describe, diffView } from "../tree/diff.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import { changedMsOf, heldEntriesOf, type OverlayEntry, redactedEntriesOf } from "../tree/overlay-entries.ts";
import { createCheckpoint } from "./create.ts";
import { readRuns } from "./guest-record.ts";
import { heldBetween, recordHeld } from "./held-records.ts";
import type { History } from "./history.ts";
import { MAX_RECEIPT_ENTRIES, MAX_RECEIPT_FILES } from "./receipts.ts";
import { type Cause, type StoredCheckpoint, sinceMsOf } from "./records.ts";
import { captureProject, compareWith } from "./search.ts";

export type TurnChanges = Pick<Turn, "files" | "totalFiles" | "held" | "redacted">;

export async function beginTurn(
  history: History,
  directory: string,
  fields: { cause: Cause },
): Promise<StoredCheckpoint> {
  const checkpoint = await createCheckpoint(history, directory, fields);
  await recordHeld(history, directory, checkpoint);
  return checkpoint;
}

/** Undefined if the turn's checkpoint has expired. The supervisor must have just saved its record of the guest's changes. */
export async function endTurn(history: History, directory: string, number: number): Promise<TurnChanges | undefined> {
  const checkpoint = history.byId(number);
  if (!checkpoint) return undefined;
  const atMs = Date.now();
  const captured = await captureProject(history, directory);
  history.recordEnd(checkpoint, { commit: captured.commit, atMs });
  const end = history.find(`${number}.end`);
  await recordHeld(history, directory, end);
  const query = { directory, runs: readRuns(history.id, true), configs: [], paths: [], allows: () => true };
  const { changes, authors, excludedChanges } = await compareWith(history, checkpoint, query, captured);
  const all = [...describe(changes), ...excludedChanges.map((file) => ({ ...file, runsOnHost: false }))];
  const authorOf = ({ path }: FileChange): FileChange["changedBy"] => authors.get(path.replace(/\/$/, ""));
  // `authorsInTurn` relies on this order.
  if (all.length > MAX_RECEIPT_FILES)
    all.sort((one, other) => Number(authorOf(one) === "guest") - Number(authorOf(other) === "guest"));
  const first = new Set(all.slice(0, MAX_RECEIPT_FILES).map(({ path }) => path));
  const countable = changes.filter(({ path, isKept }) => first.has(path) && !isKept);
  const view = await diffView(history.store, countable, { hooksPath: Promise.resolve(undefined), withPatch: false });
  const counted = new Map(view.files.map((file) => [file.path, file]));
  const overlay = overlayOf(history.id);
  const ofTurn = (entries: OverlayEntry[]): string[] =>
    entries
      .flatMap((entry) => (changedMsOf(entry) >= sinceMsOf(checkpoint) ? entry.path : []))
      .slice(0, MAX_RECEIPT_ENTRIES);
  return {
    files: all.slice(0, MAX_RECEIPT_FILES).map((file) => ({
      ...(counted.get(file.path) ?? file),
      changedBy: authorOf(file),
    })),
    totalFiles: all.length,
    held:
      heldBetween(history.id, checkpoint, end)?.paths.slice(0, MAX_RECEIPT_ENTRIES) ??
      ofTurn(heldEntriesOf(overlay, directory)),
    redacted: ofTurn(redactedEntriesOf(overlay).filter(({ own }) => own)),
  };
}
