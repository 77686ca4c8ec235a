// A checkpoint as it is stored, and as users and programs see it.
import type { Head } from "../project/head.ts";
import type { Checkpoint } from "../support/api.ts";

/** Why a checkpoint was taken. These codes are stored. `subject` names the agent, its turn or the job. */
export interface Cause {
  code: keyof typeof CAUSE_TEXT;
  subject?: string;
}

/** What take.ts is asked to do. */
export type Work = { cause: Cause } | { endsTurn: number };

/** Programs read these in a checkpoint's `reason`. */
const CAUSE_TEXT = {
  requested: "asked for",
  "requested-over-mcp": "asked for over MCP",
  "before-entry": "before entry",
  "before-undo": "before undo",
  "after-undo": "after undo",
  recovered: "recovered",
  "before-apply": "before applying job",
  "before-update": "before update",
  "before-accept": "before accepting held changes",
  "before-turn": "before turn",
  "before-agent": "before",
};

export const CAUSE_CODES = Object.keys(CAUSE_TEXT) as Cause["code"][];

export interface StoredCheckpoint extends Omit<Checkpoint, "reason"> {
  cause: Cause;
  /** The project's files, in vibebox's own object store. */
  commit: string;
  /** When the project was last seen to have those files, if that was not at `time`. */
  seenAtMs?: number;
  /** The HEAD of the project's own repository at that time, if it had one. */
  head?: Head;
  /** With private git: the guest's HEAD at that time, unless it was at the commit of `head`. */
  guestHead?: Head;
  /**
   * Set on the checkpoint taken after an undo. While the project still matches that one, a `diff` or `undo` with no name
   * uses the checkpoint with this id: after a full undo the state before it, after a partial one the original baseline.
   */
  next?: number;
  /** For a turn: the files as it left them. */
  end?: { commit: string; atMs: number };
  /** Never stored: this stands for that end, and not for the checkpoint before the turn. */
  isTurnEnd?: boolean;
  /** The undo restored only some of the changes. */
  isPartialUndo?: boolean;
}

/** The guest decides when these are taken, so they are kept apart from the others, and used only by their id. */
export const isTurn = ({ cause }: Pick<StoredCheckpoint, "cause">): boolean => cause.code === "before-turn";

const textOf = ({ code, subject }: Cause): string => (subject ? `${CAUSE_TEXT[code]} ${subject}` : CAUSE_TEXT[code]);

export const publicCheckpoint = ({ id, name, cause, time, machine }: StoredCheckpoint): Checkpoint => ({
  id,
  name,
  reason: textOf(cause),
  time,
  machine,
});

/** When the project was last seen to match the checkpoint. */
export const sinceMsOf = ({ seenAtMs, time }: StoredCheckpoint): number => seenAtMs ?? Date.parse(time);
