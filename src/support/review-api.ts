// The JSON between `vibebox review` and its page. The page imports only this file and the public types.
import type { Checkpoint, FileChange, JobStatus, RunningAgent, Session, Turn } from "./api.ts";

/** A project's own sandbox, or one of its forks or jobs. */
export interface Place {
  project: string;
  copy?: string;
}

export interface SandboxSummary extends Place {
  name: string;
  kind: "project" | "fork" | "job";
  state: Session["state"] | JobStatus;
  agents: RunningAgent[];
  /** Changes when a turn begins or ends. */
  turnsRevision: number;
}

export interface ProjectSummary extends Pick<Session, "id" | "name" | "directory" | "gone"> {
  sandboxes: SandboxSummary[];
}

export interface Overview {
  /** Pass it back, and the next answer waits for a change. */
  version: string;
  projects: ProjectSummary[];
}

export interface ReviewedTurn extends Turn {
  /** Those of `held` that have not been accepted or dropped since. */
  stillHeld: string[];
}

/** A turn's checkpoint; the newest run; or a copy's work, as `vibebox job diff` does. */
export type Range = number | "run" | "work";

export interface ChangedFile extends Omit<FileChange, "linesAdded" | "linesRemoved" | "renamedTo"> {
  /** Each side's contents, by their id. Both are absent for a folder, and for a file that no checkpoint has. */
  before?: string;
  after?: string;
  /** The change is in no checkpoint, and only the guest had it. */
  isInOverlay?: boolean;
  /** Such as "now executable". */
  note?: string;
}

export interface Changes {
  from?: Checkpoint;
  /** The end of a turn, as `vibebox diff --to` takes it. */
  to?: string;
  files: ChangedFile[];
  /** A renamed file is still listed as deleted and added. Ask again without `quick`. */
  lacksRenames?: boolean;
}

export type Patch = { kind: "text"; hunks: string } | { kind: "binary" | "too-large" };

export type Action =
  /** Without `from`, it drops the held changes at `paths`. */
  | { kind: "undo"; from?: string; to?: string; guest?: boolean; paths?: string[] }
  | { kind: "apply" | "update" }
  | { kind: "accept"; paths: string[] }
  | { kind: "allow"; entry: string };

export interface Preview {
  /** For running it, once. Absent if there is nothing to do, or something stands in the way. */
  ticket?: string;
  /** The command line that does the same. */
  command: string;
  files: FileChange[];
  conflicts: string[];
  notes: string[];
  patch?: string;
}

export interface Failure {
  message: string;
  hint?: string;
  details?: string[];
}
