// Tells whether a file is the same file as before, and whether it has changed. Compare only what came from one kind of
// stats, since the bigint kind has finer times.
import type fs from "node:fs";

/** The part of Node's bigint stats that the file server has. */
export type Stats = Pick<
  fs.BigIntStats,
  | "dev"
  | "ino"
  | "mode"
  | "nlink"
  | "uid"
  | "gid"
  | "size"
  | "blocks"
  | "atimeNs"
  | "mtimeNs"
  | "ctimeNs"
  | "birthtimeNs"
  | "isFile"
  | "isDirectory"
  | "isSymbolicLink"
>;

type AnyStats = fs.Stats | Stats;

export const millisecondsOf = (nanoseconds: bigint): number => Number(nanoseconds / 1_000_000n);

/** "device-inode-birth". The birth time tells a new file from a deleted one with the same inode. */
export const identityOf = (stats: AnyStats): string =>
  // `join` makes a flat string. A template would keep each part alive, for every node of the file server.
  [stats.dev, stats.ino, "birthtimeNs" in stats ? stats.birthtimeNs : stats.birthtimeMs].join("-");

/** Without the device, whose number may change when the host restarts. */
export const lastingIdentity = (identity: string): string => identity.slice(identity.indexOf("-") + 1);

/** Differs after any change to a file, since no program can set its change time back. It is "" where there is no file. */
export const fingerprintOf = (stats: AnyStats | undefined): string =>
  stats ? `${stats.ino} ${stats.size} ${"ctimeNs" in stats ? stats.ctimeNs : stats.ctimeMs}` : "";

/** The same, but blind to a rename and a new link, which set the change time too. */
export const contentFingerprintOf = (stats: AnyStats | undefined): string =>
  stats ? `${stats.ino} ${stats.size} ${"mtimeNs" in stats ? stats.mtimeNs : stats.mtimeMs}` : "";
