// A project's checkpoints and their object store, used by one process at a time.
import fs from "node:fs";
import path from "node:path";
import { readGuestHead } from "../store/guest-head.ts";
import { withLock } from "../store/lock.ts";
import { checkpointsFolder } from "../store/paths.ts";
import { diskFull, hasCode, isDiskFull, tolerating, VibeboxError } from "../support/errors.ts";
import { makePrivateFolder, removeTree } from "../support/files.ts";
import type { Notify } from "../support/text.ts";
import { quote } from "../support/text.ts";
import { ObjectStore } from "../tree/store.ts";
import { collectIfDue } from "./cleanup.ts";
import {
  checkpointRef,
  endRef,
  heldRef,
  indexFile,
  machinesFolder,
  readIndex,
  storeFolder,
  writeIndex,
} from "./index-file.ts";
import { readJournal } from "./journal.ts";
import { saveBaseline } from "./kept/baseline.ts";
import { pruneKept } from "./kept/prune.ts";
import { hasRecordsSince } from "./kept/records.ts";
import { pruneReceipts } from "./receipts.ts";
import { isTurn, type StoredCheckpoint, sinceMsOf } from "./records.ts";
import { retained } from "./retention.ts";

export type NewCheckpoint = Omit<StoredCheckpoint, "id" | "time" | "machine" | "name"> & {
  name?: string;
  /** A finished copy of the guest's disk, which is moved into the checkpoint. */
  machineCopy?: string;
};

export class History {
  /** The project's id. A checkpoint's own id is a number. */
  readonly id: string;
  readonly store: ObjectStore;
  readonly notify: Notify;
  /** The newest first. */
  checkpoints: StoredCheckpoint[];
  /** How many checkpoints this process has deleted, which counts toward the next garbage collection. */
  deletions = 0;

  /** Call `use`, which takes the lock. Only a view (views.ts) does without. */
  constructor(id: string, store: ObjectStore, checkpoints: StoredCheckpoint[], notify: Notify) {
    this.id = id;
    this.store = store;
    this.checkpoints = checkpoints;
    this.notify = notify;
  }

  /** Runs `work` under the checkpoint lock, then collects garbage if that is due. */
  static use<T>(id: string, notify: Notify, work: (history: History) => Promise<T>): Promise<T> {
    const onWait = (): void => notify("waiting for another vibebox command to finish with this project's checkpoints");
    return withLock(checkpointsFolder(id), "exclusive", onWait, async () => {
      const history = History.open(id, notify);
      try {
        const result = await work(history);
        await collectIfDue(history);
        return result;
      } catch (error) {
        const isFull = isDiskFull(error) || (hasCode(error, "git_failed") && history.store.isDiskFull());
        history.store.removePartialFiles();
        // Git reports a full disk in many ways, so its failure is turned into the usual error.
        throw isFull && !isDiskFull(error) ? diskFull("writing the checkpoints") : error;
      }
    });
  }

  private static open(id: string, notify: Notify): History {
    const store = ObjectStore.open(storeFolder(id));
    const { checkpoints, rebuiltFrom } = readIndex(id);
    if (rebuiltFrom) {
      writeIndex(id, checkpoints);
      const names = rebuiltFrom === "refs" ? '; their names could not be read, so each is now "recovered-N"' : "";
      notify(`${indexFile(id)} was damaged, and has been rebuilt with every checkpoint${names}`);
    }
    for (const { id: number, commit, end } of checkpoints) {
      store.refs.set(checkpointRef(number), commit);
      if (end) store.refs.set(endRef(number), end.commit);
    }
    return new History(id, store, checkpoints, notify);
  }

  machineFolder(number: number): string {
    return path.join(machinesFolder(this.id), String(number));
  }

  /** All but the checkpoints of an agent's turns, the newest first. */
  regular(): StoredCheckpoint[] {
    return this.checkpoints.filter((one) => !isTurn(one));
  }

  byId(number: number | undefined): StoredCheckpoint | undefined {
    return this.checkpoints.find(({ id }) => id === number);
  }

  find(name: string): StoredCheckpoint {
    const found = this.checkpoints.find((one) => one.name === name || String(one.id) === name);
    if (found) return found;
    const turn = this.checkpoints.find((one) => `${one.id}.end` === name);
    if (turn?.end)
      return {
        ...turn,
        name: "the end of its turn",
        isTurnEnd: true,
        commit: turn.end.commit,
        seenAtMs: turn.end.atMs,
        time: new Date(turn.end.atMs).toISOString(),
      };
    throw new VibeboxError(
      "not_found",
      `there is no checkpoint ${quote(name)}`,
      '`vibebox checkpoints` lists them. Paths go after "--".',
    );
  }

  /**
   * A name that is in use moves to the new checkpoint. An unnamed duplicate of the newest regular checkpoint is not
   * added, except for a turn. Call straight after the capture.
   */
  add(checkpoint: NewCheckpoint): StoredCheckpoint {
    const guest = readGuestHead(this.id);
    const added = this.addOrUpdate({ ...checkpoint, guestHead: guest?.isInStep ? undefined : guest?.head });
    const [regular = added] = this.regular();
    // On a full disk, old versions go on being kept from the checkpoint before.
    tolerating(["ENOSPC", "EDQUOT"], () => saveBaseline(this.id, this.store, added.commit, sinceMsOf(regular)));
    return added;
  }

  recordEnd(turn: StoredCheckpoint, end: NonNullable<StoredCheckpoint["end"]>): void {
    this.save(this.checkpoints.map((one) => (one === turn ? { ...one, end } : one)));
    this.store.refs.set(endRef(turn.id), end.commit);
  }

  private addOrUpdate({ name, machineCopy, ...fields }: NewCheckpoint): StoredCheckpoint {
    const [newest] = this.regular();
    const isDuplicate = newest?.commit === fields.commit && !name && !machineCopy && !isTurn(fields);
    if (isDuplicate && !hasRecordsSince(this.id, sinceMsOf(newest))) {
      // The files are the same, but HEAD may have moved: the user may have committed them since.
      const updated = { ...newest, head: fields.head, guestHead: fields.guestHead };
      // This is skipped for the `checkpoint` command, which must be quick when nothing has changed.
      if (!fields.cause.code.startsWith("requested")) updated.seenAtMs = fields.seenAtMs ?? Date.now();
      if (JSON.stringify(updated) !== JSON.stringify(newest))
        this.save(this.checkpoints.map((one) => (one === newest ? updated : one)));
      return updated;
    }
    const id = (this.checkpoints[0]?.id ?? 0) + 1;
    const added = { id, name: name ?? null, time: new Date().toISOString(), machine: Boolean(machineCopy), ...fields };
    removeTree(this.machineFolder(id));
    if (machineCopy) fs.renameSync(machineCopy, path.join(makePrivateFolder(machinesFolder(this.id)), String(id)));
    // Write the index first, since a missing ref can be rebuilt from the index.
    this.save([added, ...this.checkpoints.map((one) => (name && one.name === name ? { ...one, name: null } : one))]);
    this.store.refs.set(checkpointRef(id), added.commit);
    return added;
  }

  /**
   * Deletes the checkpoints that the retention rules drop. Call this at the end of a command, since an undo may still need one of them.
   */
  prune(): void {
    const before = this.checkpoints;
    const journal = readJournal(this.id);
    const kept = retained(before, journal ? [journal.target, journal.safety] : []);
    if (JSON.stringify(kept) === JSON.stringify(before)) return;
    this.save(kept);
    this.deletions += before.length - kept.length;
    for (const { id } of before) {
      if (!this.byId(id)?.machine) removeTree(this.machineFolder(id));
      if (!this.byId(id)) for (const ref of [checkpointRef(id), endRef(id), heldRef(id)]) this.store.refs.delete(ref);
    }
    pruneReceipts(
      this.id,
      kept.map(({ id }) => id),
    );
    if (kept.length < before.length) pruneKept(this.id, kept.map(sinceMsOf));
  }

  private save(checkpoints: StoredCheckpoint[]): void {
    writeIndex(this.id, checkpoints);
    this.checkpoints = checkpoints;
  }
}
