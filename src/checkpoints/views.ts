// Reads a project's checkpoints without their lock, for which an agent's turn would wait. A view has an object store of
// its own, which borrows the real one's objects, and takes all that a comparison writes.
import fs from "node:fs";
import path from "node:path";
import { tryLock } from "../store/lock.ts";
import { checkpointsFolder } from "../store/paths.ts";
import { hasCode } from "../support/errors.ts";
import { makePrivateFolder, namesIn, removeTree } from "../support/files.ts";
import { Mutex } from "../support/mutex.ts";
import type { Notify } from "../support/text.ts";
import { CaptureCache } from "../tree/capture-cache.ts";
import { ObjectStore } from "../tree/store.ts";
import { History } from "./history.ts";
import { readIndex, storeFolder } from "./index-file.ts";

/** Deletes the stores of viewers that were killed. */
function removeAbandoned(parent: string): void {
  for (const folder of namesIn(parent).map((name) => path.join(parent, name))) {
    const fd = tryLock(folder, "exclusive");
    if (fd === undefined) continue;
    removeTree(folder);
    fs.closeSync(fd);
  }
}

export class View {
  readonly store: ObjectStore;
  private readonly id: string;
  private readonly lock: number | undefined;
  private readonly mutex = new Mutex();

  static open(id: string): View {
    const parent = makePrivateFolder(path.join(checkpointsFolder(id), "views"));
    removeAbandoned(parent);
    const folder = fs.mkdtempSync(`${parent}/`);
    const view = new View(id, tryLock(folder, "exclusive"), ObjectStore.open(folder, { isTemporary: true }));
    const info = makePrivateFolder(path.join(folder, "objects/info"));
    fs.writeFileSync(
      path.join(info, "alternates"),
      `${path.relative(path.dirname(info), path.join(storeFolder(id), "objects"))}\n`,
    );
    return view;
  }

  private constructor(id: string, lock: number | undefined, store: ObjectStore) {
    this.id = id;
    this.lock = lock;
    this.store = store;
  }

  /** `work` must not add or delete a checkpoint. `trees` names the captures that it will make. */
  use<T>(notify: Notify, trees: string[], work: (history: History) => Promise<T>): Promise<T> {
    const attempt = (): Promise<T> => {
      this.follow(trees);
      return work(new History(this.id, this.store, readIndex(this.id).checkpoints, notify));
    };
    // The real store may have just collected an object that the first attempt began with.
    const again = (error: unknown): Promise<T> =>
      hasCode(error, "git_failed", "record_corrupt") ? attempt() : Promise.reject(error);
    return this.mutex.run(() => attempt().catch(again));
  }

  close(): void {
    removeTree(this.store.folder);
    if (this.lock !== undefined) fs.closeSync(this.lock);
  }

  /** Takes over the real store's latest captures, so that only newer files are read, and its record of applies. */
  private follow(trees: string[]): void {
    const real = ObjectStore.forReading(storeFolder(this.id));
    for (const name of trees) new CaptureCache(this.store, name).copyFrom(new CaptureCache(real, name));
    for (const ref of real.refs.list("stages")) {
      const commit = real.refs.get(ref);
      if (commit) this.store.refs.set(ref, commit);
    }
  }
}
