// A short text that changes whenever anyone changes the file at a path.
import type fs from "node:fs";

/** The signature of a path at which there is nothing. */
export const ABSENT = "";

/** A folder's own times change with its entries, so only its mode counts. */
export function signatureOf(stats: fs.BigIntStats | undefined): string {
  if (!stats) return ABSENT;
  return stats.isDirectory() ? `folder ${stats.mode}` : `file ${stats.ino} ${stats.size} ${stats.ctimeNs}`;
}

/** When the file was last changed, or 0 where the signature does not say. */
export const changeTimeMs = (signature: string): number => Number(signature.split(" ")[3] ?? 0) / 1e6;
