import path from "node:path";
import { ABSENT, signatureOf } from "../files/signature.ts";
import { openWithoutSymlinks } from "../support/confined.ts";
import { tolerating, unlessUnreachable } from "../support/errors.ts";
import { baseName, parentOf } from "../support/paths.ts";
import { itemAt } from "../tree/overlay.ts";

/** Nothing is at a path that leads through a symlink. */
const NO_FOLDER = ["ENOENT", "ENOTDIR", "ELOOP", "busy"];

/** Undefined for a path that cannot be read. Each folder is opened once. */
export function signaturesAt(directory: string, paths: readonly string[]): Map<string, string | undefined> {
  const byFolder = new Map<string, string[]>();
  for (const relative of paths) {
    const folder = parentOf(relative);
    if (!byFolder.get(folder)?.push(relative)) byFolder.set(folder, [relative]);
  }
  const signatures = new Map<string, string | undefined>();
  for (const [folder, inside] of byFolder) {
    const readAll = (handle: string): true => {
      for (const relative of inside) {
        signatures.set(
          relative,
          unlessUnreachable(() => signatureOf(itemAt(`${handle}/${baseName(relative)}`)?.stats)),
        );
      }
      return true;
    };
    unlessUnreachable(() => {
      if (!tolerating(NO_FOLDER, () => openWithoutSymlinks(path.join(directory, folder), "folder", readAll)))
        for (const relative of inside) signatures.set(relative, ABSENT);
    });
  }
  return signatures;
}
