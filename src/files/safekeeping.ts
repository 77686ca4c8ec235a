// Before the guest first changes a file of the project's, the supervisor gets to keep the old version for undo. The server
// cannot do that itself: its jail shows no checkpoints, and allows no link out of a share.
import { isKeptForUndo } from "../policy/paths.ts";
import { contentFingerprintOf, identityOf, lastingIdentity, millisecondsOf } from "../support/file-identity.ts";
import { isWithin } from "../support/paths.ts";
import { Refusal } from "./errno.ts";
import type { Stats } from "./host.ts";
import type { Endangered, Supervisor } from "./messages.ts";

/** Forgetting a file only costs another question. */
const MAX_REMEMBERED = 100_000;

/** For one request, whose file may keep moving before it can be kept. */
export const MAX_QUESTIONS = 50;

/** Thrown by a request that must be made again once `answered` has settled. */
export class NotYet extends Error {
  readonly answered: Promise<void>;

  constructor(answered: Promise<void>) {
    super("the supervisor has not answered yet");
    this.answered = answered;
  }
}

export class Safekeeping {
  private readonly project: string;
  private readonly supervisor: Supervisor | undefined;
  /**
   * The files that the guest has created, or may write, since the last checkpoint. `stamp` is how the guest left each, so
   * that what the host writes afterwards is asked about again.
   */
  private readonly cleared = new Map<string, { isCreated: boolean; stamp: string }>();
  /** The other changes that may go ahead, each with its file as it was before keeping it gave it another link. */
  private readonly allowed = new Map<string, Stats>();
  private checkpoints = 0;

  /** Without a supervisor, as in a self-test, nothing is kept. */
  constructor(project: string, supervisor: Supervisor | undefined) {
    this.project = project;
    this.supervisor = supervisor;
  }

  checkpointTaken(): void {
    this.checkpoints++;
    for (const remembered of [this.cleared, this.allowed]) remembered.clear();
  }

  /** Call when the guest has created a file, but not a folder, which it may fill with older files. */
  addCreated(stats: Stats): void {
    if (this.supervisor)
      remember(this.cleared, identityOf(stats), { isCreated: true, stamp: contentFingerprintOf(stats) });
  }

  /** Call after the guest has changed a file's contents or times. */
  changed(before: Stats, after: Stats): void {
    const cleared = this.cleared.get(identityOf(before));
    if (cleared?.stamp === contentFingerprintOf(before)) cleared.stamp = contentFingerprintOf(after);
  }

  /**
   * Throws NotYet unless the change may go ahead. `source` and `to` are host paths; a deleted file has none. Returns the
   * file as it was before it was kept.
   */
  require(change: Endangered["kind"] | "append", stats: Stats, source?: string, to?: string): Stats {
    const { supervisor, checkpoints } = this;
    const identity = identityOf(stats);
    const [kind, cleared] = [change === "append" ? "write" : change, this.cleared.get(identity)];
    // An append destroys nothing that the host has added.
    const isCleared = cleared && (change === "append" || cleared.stamp === contentFingerprintOf(stats));
    if (!supervisor || (isCleared && (cleared.isCreated || kind === "write" || kind === "touch"))) return stats;
    if (!stats.isFile() && !stats.isSymbolicLink() && (kind !== "move" || !stats.isDirectory())) return stats;
    const path = this.keptPath(source);
    // The other name may be one in the project, or the kept version itself.
    const hasOtherNames = stats.nlink > (source === undefined ? 0n : 1n);
    if (path === undefined && !(kind === "write" && hasOtherNames)) return stats;
    const key = [kind, identity, source, to].join("\0");
    const before = this.allowed.get(key);
    if (before) return contentFingerprintOf(before) === contentFingerprintOf(stats) ? before : stats;
    const linkedByMs = hasOtherNames ? millisecondsOf(stats.ctimeNs) : undefined;
    const endangered = { kind, path, identity: lastingIdentity(identity), to: this.keptPath(to), linkedByMs };
    const answered = supervisor.ask("keep", endangered).then((answer) => {
      if (answer === "refused") throw new Refusal("EPERM");
      if (answer === "moved" || checkpoints !== this.checkpoints) return;
      if (kind === "write") remember(this.cleared, identity, { isCreated: false, stamp: contentFingerprintOf(stats) });
      // This also lets the request through if the host has written again meanwhile, which it may do without a pause.
      remember(this.allowed, key, stats);
      // What is kept may now be a link to this file.
      if (kind === "remove" || kind === "move") this.cleared.delete(identity);
    });
    throw new NotYet(answered);
  }

  /** Call once a request that `require` held up is done, since its permission does not cover a later one. */
  done(stats: Stats, kind: Endangered["kind"], source?: string, to?: string): void {
    if (this.allowed.size) this.allowed.delete([kind, identityOf(stats), source, to].join("\0"));
  }

  private keptPath(source: string | undefined): string | undefined {
    if (source === undefined || source === this.project || !isWithin(this.project, source)) return undefined;
    const relative = source.slice(this.project.length + 1);
    return isKeptForUndo(relative) ? relative : undefined;
  }
}

function remember<Value>(among: Map<string, Value>, key: string, value: Value): void {
  if (among.size >= MAX_REMEMBERED) among.clear();
  among.set(key, value);
}
