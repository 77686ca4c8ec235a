// What the guest's watchers should hear of the host's changes. It is sent a little at a time, so that an invalidation,
// which a command waits for, is never far behind it. replays.ts answers the resulting requests.
import { millisecondsOf } from "../support/file-identity.ts";
import type { FileNode } from "./nodes.ts";
import type { Outbox } from "./outbox.ts";
import type { Change } from "./pending-changes.ts";
import type { Replay } from "./requests.ts";
import type { Found } from "./tree.ts";

const MAX_QUEUED = 50_000;
const SENT_AT_ONCE = 100;
const PAUSE_MS = 10;

export function replaysFor(change: Change, found: Found | undefined): Replay[] {
  const { isRename, isNew, isWritten, hasOtherNode, departed } = change;
  const deleted: Replay[] = departed || !found ? [departed?.isFolder ? "rmdir" : "unlink"] : [];
  // A name that came and went before the guest could see it is no news.
  if (!found) return isNew && !departed ? [] : deleted;
  const { stats, access } = found;
  // macOS reports a change of a folder's attributes as a rename. A new folder that the guest found first is young.
  const isOld = !hasOtherNode && Date.now() - millisecondsOf(stats.birthtimeNs) > 1000;
  if (stats.isDirectory()) return isOld ? ["attributes"] : [...deleted, "mkdir"];
  const written: Replay[] = access === "hidden" ? [] : [stats.isFile() ? "write" : "attributes"];
  return isRename || departed ? [...deleted, "create", ...written] : isWritten ? written : [];
}

export class ReplayQueue {
  private readonly outbox: Outbox;
  private queued: [type: Replay, view: string, departed: number][] = [];
  private isSending = false;

  constructor(outbox: Outbox) {
    this.outbox = outbox;
  }

  add(type: Replay, view: string, departed: FileNode | undefined): void {
    if (this.queued.length < MAX_QUEUED) this.queued.push([type, view, departed?.id ?? 0]);
  }

  /** Call after the invalidations that belong to the queued changes. */
  send(): void {
    if (this.isSending || !this.queued.length) return;
    const { outbox } = this;
    outbox.batch(() => {
      for (const replay of this.queued.splice(0, SENT_AT_ONCE)) outbox.replay(...replay);
    });
    if (!this.queued.length) return;
    this.isSending = true;
    void outbox.received().then(() =>
      setTimeout(() => {
        this.isSending = false;
        this.send();
      }, PAUSE_MS),
    );
  }

  close(): void {
    this.queued = [];
  }
}
