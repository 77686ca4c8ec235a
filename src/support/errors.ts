export type ErrorCode =
  | "aborted"
  | "approval_required"
  | "boot_failed"
  | "busy"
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
  /** Lines of evidence: a log's end, or the access that needs approval. */
  details?: string[];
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

export const errorCode = (error: unknown): string | undefined => (error as NodeJS.ErrnoException | undefined)?.code;

export const errorMessage = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export function toReport(error: unknown): ErrorReport {
  if (error instanceof VibeboxError) {
    return { code: error.code, message: error.message, hint: error.hint, details: error.details };
  }
  if (errorCode(error) === "ENOSPC" || errorCode(error) === "EDQUOT") {
    return { code: "disk_full", message: `the host's disk is full (${errorMessage(error)})`, hint: "Free some space." };
  }
  const stack = process.env.VIBEBOX_DEBUG && error instanceof Error ? error.stack?.split("\n").slice(1) : undefined;
  return { code: "internal", message: errorMessage(error), details: stack };
}

export const fromReport = (report: ErrorReport): VibeboxError =>
  new VibeboxError(report.code, report.message, report.hint, report.details);

/** Runs a file operation, and gives undefined where its path is not there. */
export function unlessMissing<T>(operation: () => T): T | undefined {
  try {
    return operation();
  } catch (error) {
    if (errorCode(error) === "ENOENT" || errorCode(error) === "ENOTDIR") return undefined;
    throw error;
  }
}
