// Decides when to garbage-collect the object store, so that it stays close to the size of its checkpoints and copies.

import path from "node:path";
import * as z from "zod/mini";
import { baseRef, copyIds, readCopyRecord } from "../store/copy-records.ts";
import { checkpointsFolder } from "../store/paths.ts";
import { readRecordIfIntact, writeRecord } from "../store/records.ts";
import { errorMessage, hasCode, isDiskFull } from "../support/errors.ts";
import type { Notify } from "../support/text.ts";
import { CaptureCache } from "../tree/capture-cache.ts";
import { collectGarbage } from "../tree/garbage.ts";
import type { ObjectStore } from "../tree/store.ts";
import type { StoredCheckpoint } from "./records.ts";

/** Garbage collection reads every tree, so it waits for this much growth or this many deletions. */
const GC_THRESHOLD = { share: 0.05, bytes: 1e6, deletions: 10 };

export interface Collectable {
  id: string;
  store: ObjectStore;
  checkpoints: StoredCheckpoint[];
  deletions: number;
  notify: Notify;
}

/** The store's growth since the last garbage collection. */
const GROWTH = z.object({ keptBytes: z.number(), addedBytes: z.number(), deletions: z.number() });

export const growthFile = (id: string): string => path.join(checkpointsFolder(id), "growth.json");

/** Deletes the refs of deleted checkpoints and copies. Repairs or deletes damaged refs, which would make git fail. */
function reconcileRefs({ id, store, checkpoints }: Collectable): void {
  const copies = copyIds(id);
  for (const copy of copies) {
    const base = readCopyRecord(id, copy)?.base;
    if (base) store.refs.set(baseRef(copy), base);
  }
  for (const ref of store.refs.list()) {
    const [kind, owner = ""] = ref.split("/");
    const isOwned =
      kind === "checkpoints" || kind === "ends" || kind === "held"
        ? checkpoints.some((one) => String(one.id) === owner)
        : [...copies, "project"].includes(owner);
    if (isOwned && store.refs.get(ref)) continue;
    if (kind === "captured") new CaptureCache(store, owner).clear();
    store.refs.delete(ref);
  }
}

const writeGrowth = (id: string, growth: z.infer<typeof GROWTH>): void =>
  writeRecord(growthFile(id), growth, { flush: false });

/** A full disk or a damaged store does not fail the command, since the command's own work is done. */
async function ignoringStoreErrors({ notify, store }: Collectable, work: () => Promise<void>): Promise<void> {
  try {
    await work();
  } catch (error) {
    if (!isDiskFull(error) && !hasCode(error, "git_failed")) throw error;
    if (isDiskFull(error) || store.isDiskFull()) return;
    // The next capture then reads every file again, which restores each object that the project still has.
    new CaptureCache(store, "project").clear();
    notify(`no space was freed in ${store.folder}, since a checkpoint there is damaged (${errorMessage(error)})`, [
      "The other checkpoints still work. Space is freed again once the damaged checkpoint has expired.",
    ]);
  }
}

export const collectNow = (history: Collectable): Promise<void> =>
  ignoringStoreErrors(history, async () => {
    reconcileRefs(history);
    const keptBytes = await collectGarbage(history.store).finally(() => history.store.removePartialFiles());
    history.store.bytesWritten = 0;
    history.deletions = 0;
    writeGrowth(history.id, { keptBytes, addedBytes: 0, deletions: 0 });
  });

export async function collectIfDue(history: Collectable): Promise<void> {
  const { id, store } = history;
  if (!store.bytesWritten && !history.deletions) return;
  // Without a record, count everything written so far as live data. Deletions then trigger the first collection.
  const before = readRecordIfIntact(growthFile(id), GROWTH) ?? {
    keptBytes: store.bytesWritten,
    addedBytes: -store.bytesWritten,
    deletions: 0,
  };
  const growth = {
    keptBytes: before.keptBytes,
    addedBytes: before.addedBytes + store.bytesWritten,
    deletions: before.deletions + history.deletions,
  };
  if (
    growth.addedBytes > GC_THRESHOLD.bytes + growth.keptBytes * GC_THRESHOLD.share ||
    growth.deletions >= GC_THRESHOLD.deletions
  )
    return collectNow(history);
  await ignoringStoreErrors(history, async () => writeGrowth(id, growth));
}
