// Decides who changed a path since a checkpoint: the guest, the host or both. No I/O.
import type { GuestWrite } from "../files/messages.ts";
import { ABSENT, changeTimeMs, inodeKeyOf } from "../files/signature.ts";
import type { Author } from "../support/api.ts";

/** The guest's latest run of changes to one path, with no change by the host in between. */
export interface Run {
  startMs: number;
  endMs: number;
  /** When the host last changed the contents that the guest went on from, or 0. */
  hostMs: number;
  /** Whether nothing was at the path when the run began. A deletion by the host leaves no time to read. */
  wasAbsent: boolean;
  /** The signature of what the guest left at the path. */
  after: string;
  /** The blob of what was at the path when the run began, if the newest checkpoint held that. */
  blob?: string;
  /** When the guest came upon a file that the newest checkpoint had not seen at its path, and that file's inode key. */
  stranger?: { atMs: number; inode: string };
}

export interface Runs {
  /** Changes from before this time may be missing. */
  knownSinceMs: number;
  /** The least recently changed path first. */
  byPath: Map<string, Run>;
}

/** Whether the guest alone has brought the file from where its run left it to `signature`, by any of its names. */
function leadsTo({ byPath }: Runs, run: Run, signature: string): boolean {
  const inode = inodeKeyOf(signature);
  const shared = inode === inodeKeyOf(run.after) ? byPath.get(inode) : undefined;
  return run.after === signature || (shared?.after === signature && shared.hostMs <= run.endMs + 1);
}

/**
 * `blob` is what `Baseline.blobOf` said of the file before the write. A file that the host has moved in with its folder
 * keeps its old times, so only that shows it.
 */
export function addWrite(runs: Runs, write: GuestWrite, blob?: string): void {
  const { byPath } = runs;
  const { path, before, after, startMs, endMs, movedFrom } = write;
  const [last, shared] = [byPath.get(path), byPath.get(inodeKeyOf(before))];
  const changedMs = shared?.after === before ? shared.hostMs : changeTimeMs(before);
  const stranger = blob === "" && before !== ABSENT ? { atMs: startMs, inode: inodeKeyOf(before) } : undefined;
  const start = { startMs, hostMs: changedMs, wasAbsent: before === ABSENT, blob: blob || undefined, stranger };
  const run = last && leadsTo(runs, last, before) ? last : start;
  // A moved file brings the host's changes with it.
  const source = movedFrom === undefined ? undefined : byPath.get(movedFrom);
  const hostMs = Math.max(run.hostMs, source?.hostMs ?? 0);
  byPath.delete(path);
  byPath.set(path, { ...run, hostMs, endMs, after, stranger: run.stranger ?? source?.stranger });
}

export interface Question {
  path: string;
  /** When the project was last seen to match the checkpoint. */
  sinceMs: number;
  isInCheckpoint: boolean;
  /** Its blob there, if it has one. */
  blob?: string;
  /** Whether a version of the file with this inode key is kept, with all that the host had done to it. */
  isKept?(inode: string): boolean;
  /** The signature of what is at the path now, if that can be read. */
  signature: string | undefined;
}

/** For a path that differs from the checkpoint. */
export function authorOf(
  runs: Runs,
  { path, sinceMs, isInCheckpoint, blob, isKept, signature: now }: Question,
): Author {
  if (sinceMs < runs.knownSinceMs) return "unknown";
  const [own, shared] = [path, inodeKeyOf(now ?? "")].map((key) => runs.byPath.get(key));
  // The guest may have written the file by another of its names.
  const run = [own, shared].find((one) => one && one.endMs >= sinceMs);
  if (!run) return "host";
  const beganWithOther = run.wasAbsent === isInCheckpoint || Boolean(run.blob && blob && run.blob !== blob);
  const wasPutThere = run.stranger !== undefined && run.stranger.atMs >= sinceMs && !isKept?.(run.stranger.inode);
  const hostWentFirst = run.hostMs > sinceMs || wasPutThere || (run.startMs >= sinceMs && beganWithOther);
  return hostWentFirst || now === undefined || !leadsTo(runs, run, now) ? "both" : "guest";
}
