// Decides who changed a path since a checkpoint: the guest, the host or both. No I/O.
import type { GuestWrite } from "../files/messages.ts";
import { ABSENT, changeTimeMs } from "../files/signature.ts";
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
}

export interface Runs {
  /** Changes from before this time may be missing. */
  knownSinceMs: number;
  /** The least recently changed path first. */
  byPath: Map<string, Run>;
}

export function addWrite({ byPath }: Runs, { path, before, after, startMs, endMs, movedFrom }: GuestWrite): void {
  const last = byPath.get(path);
  const run = last?.after === before ? last : { startMs, hostMs: changeTimeMs(before), wasAbsent: before === ABSENT };
  // A moved file brings the host's changes with it.
  const hostMs = Math.max(run.hostMs, (movedFrom !== undefined && byPath.get(movedFrom)?.hostMs) || 0);
  byPath.delete(path);
  byPath.set(path, { ...run, hostMs, endMs, after });
}

export interface Question {
  path: string;
  /** When the project was last seen to match the checkpoint. */
  sinceMs: number;
  isInCheckpoint: boolean;
  /** The signature of what is at the path now. */
  signature(): string | undefined;
}

/** For a path that differs from the checkpoint. */
export function authorOf(
  { knownSinceMs, byPath }: Runs,
  { path, sinceMs, isInCheckpoint, signature }: Question,
): Author {
  if (sinceMs < knownSinceMs) return "unknown";
  const run = byPath.get(path);
  if (!run || run.endMs < sinceMs) return "host";
  const hostWentFirst = run.hostMs > sinceMs || (run.startMs >= sinceMs && run.wasAbsent === isInCheckpoint);
  return hostWentFirst || signature() !== run.after ? "both" : "guest";
}
