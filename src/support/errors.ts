// The error type that users see, its serialised form, and helpers for catching only the expected errors.
import os from "node:os";

export type ErrorCode =
  | "aborted"
  | "approval_required"
  | "boot_failed"
  | "busy"
  | "cluster_failed"
  | "config_invalid"
  | "confirmation_required"
  | "conflict"
  | "disk_full"
  | "download_failed"
  | "git_failed"
  | "guest_failed"
  | "host_unready"
  | "image_failed"
  | "internal"
  | "not_found"
  | "project_refused"
  | "record_corrupt"
  | "sandbox_lost"
  | "timed_out"
  | "too_large"
  | "usage"
  | "version_mismatch";

export interface ErrorReport {
  code: ErrorCode;
  message: string;
  hint?: string;
  /** Extra lines, such as the end of a log or the access that needs approval. */
  details?: string[];
  /** Set for a StoppedError. */
  stopped?: true;
}

/** An expected failure: what happened, and what to do next. */
export class VibeboxError extends Error {
  override readonly name = "VibeboxError";
  readonly code: ErrorCode;
  readonly hint: string | undefined;
  readonly details: string[];

  constructor(code: ErrorCode, message: string, hint?: string, details: string[] = []) {
    super(message);
    this.code = code;
    this.hint = hint;
    this.details = details;
  }
}

/** Someone stopped the sandbox on purpose. */
export class StoppedError extends VibeboxError {
  constructor() {
    super("sandbox_lost", "the sandbox was stopped");
  }
}

export function errorCode(error: unknown): string | undefined {
  const { code, errno } = (error ?? {}) as NodeJS.ErrnoException;
  // Node has no name for these two.
  return (errno && (["ESTALE", "EDQUOT"] as const).find((name) => errno === -os.constants.errno[name])) || code;
}

/** Matches both system error codes (ENOENT) and VibeboxError codes. */
export const hasCode = (error: unknown, ...codes: string[]): boolean => codes.includes(errorCode(error) ?? "");

export const errorMessage = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export const diskFull = (what: string): VibeboxError =>
  new VibeboxError(
    "disk_full",
    `the host's disk is full (${what})`,
    "Free some space. `vibebox prune` and `vibebox job discard` work on a full disk.",
  );

export const isDiskFull = (error: unknown): boolean => hasCode(error, "disk_full", "ENOSPC", "EDQUOT");

export function toReport(error: unknown): ErrorReport {
  if (error instanceof VibeboxError) {
    const { code, message, hint, details } = error;
    return { code, message, hint, details, ...(error instanceof StoppedError && { stopped: true }) };
  }
  if (isDiskFull(error)) return toReport(diskFull(errorMessage(error)));
  const stack = process.env.VIBEBOX_DEBUG && error instanceof Error ? error.stack?.split("\n").slice(1) : undefined;
  return { code: "internal", message: errorMessage(error), details: stack };
}

export const fromReport = (report: ErrorReport): VibeboxError =>
  report.stopped ? new StoppedError() : new VibeboxError(report.code, report.message, report.hint, report.details);

/** Runs an operation, and returns undefined if it fails with one of these codes. */
export function tolerating<T>(codes: string[], operation: () => T): T | undefined {
  try {
    return operation();
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

/** Runs a file operation, and returns undefined if its path does not exist. */
export const unlessMissing = <T>(operation: () => T): T | undefined => tolerating(["ENOENT", "ENOTDIR"], operation);

/** The errors for a path that a guest has deleted, made unreadable, turned into a symlink loop or made too long. */
export const UNREACHABLE = ["ENOENT", "ENOTDIR", "EACCES", "EPERM", "ELOOP", "ENAMETOOLONG"];

/** For an optional file that a guest can tamper with: returns undefined if its path cannot be followed or read. */
export const unlessUnreachable = <T>(operation: () => T): T | undefined => tolerating(UNREACHABLE, operation);
