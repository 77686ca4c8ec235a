// A project is known by its folder. Once that is deleted, no command can name its sandbox any more, even if a copy is put
// in its place.
import fs from "node:fs";
import { currentPath } from "../files/host.ts";
import { encode } from "../support/bytes.ts";
import { tolerating, unlessMissing } from "../support/errors.ts";
import { identityOf } from "../support/file-identity.ts";
import { itemAt } from "../tree/overlay.ts";

const CHECK_MS = 1000;

/** Linux counts a deleted folder's links down to zero. On macOS, it is no longer at its last path. */
function isDeleted(fd: number): boolean {
  const stats = fs.fstatSync(fd, { bigint: true });
  if (process.platform === "linux") return stats.nlink === 0n;
  const found = unlessMissing(() => itemAt(currentPath(fd)))?.stats;
  return !found || identityOf(found) !== identityOf(stats);
}

/** A move does not count. Returns a function that ends the watch. */
export function whenDeleted(directory: string, action: () => void): () => void {
  const fd = fs.openSync(encode(directory), "r");
  let count = 0;
  const timer = setInterval(() => {
    // On macOS one check can fall in the middle of a move. A network drive may fail for a while.
    count = tolerating(["EIO", "ESTALE", "ENOTCONN", "EACCES", "EPERM"], () => isDeleted(fd)) ? count + 1 : 0;
    if (count === 2) action();
  }, CHECK_MS);
  return () => {
    clearInterval(timer);
    fs.closeSync(fd);
  };
}
