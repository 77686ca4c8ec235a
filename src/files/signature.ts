// A short text that changes whenever anyone changes the file at a path.
import { fingerprintOf, type Stats } from "../support/file-identity.ts";

/** The signature of a path at which there is nothing. */
export const ABSENT = "";

/** A folder's own times change with its entries, so only its mode counts. */
export function signatureOf(stats: Stats | undefined): string {
  if (!stats) return ABSENT;
  return stats.isDirectory() ? `folder ${stats.mode}` : `file ${fingerprintOf(stats)}`;
}

/** When the file was last changed, or 0 where the signature does not say. */
export const changeTimeMs = (signature: string): number => Number(signature.split(" ")[3] ?? 0) / 1e6;

/** Undefined for anything but a folder. */
export const folderModeIn = (signature: string): number | undefined =>
  signature.startsWith("folder ") ? Number(signature.split(" ")[1]) : undefined;

/** Stands in for a path, to record the changes to a file that has several. Empty for anything but a file. */
export const inodeKeyOf = (signature: string): string =>
  signature.startsWith("file ") ? `/${signature.split(" ")[1]}` : "";

export const isInodeKey = (path: string): boolean => path.startsWith("/");
