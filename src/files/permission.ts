// Decides whether the guest may create, remove or move a name.
import fs from "node:fs";
import { decode } from "../support/bytes.ts";
import { hasCode } from "../support/errors.ts";
import { identityOf } from "../support/file-identity.ts";
import { isWithin } from "../support/paths.ts";
import { Refusal } from "./errno.ts";
import { lstat, raw, type Stats } from "./host.ts";
import { entryTypeOf } from "./layers.ts";
import type { Root } from "./messages.ts";
import type { Folder, Found, Tree } from "./tree.ts";

/** Returns what the name leads to now. Throws unless the guest may create, replace or remove that name. */
export function requireChangeable(tree: Tree, folder: Folder, name: string): Found | undefined {
  if (folder.node.access !== "open") throw new Refusal("EROFS");
  const found = tree.inspect(folder, name);
  for (const view of tree.roots.keys()) if (isWithin(`${folder.view}/${name}`, view)) throw new Refusal("EBUSY");
  const rule = tree.policy.ruleFor(`${folder.source}/${name}`);
  if (found ? found.access !== "open" : rule && rule !== "repository") throw new Refusal("EACCES");
  return found;
}

/** A symlink on the way to a protected path would send the host's next write of that path somewhere unprotected. */
export function requireSafeSymlink(tree: Tree, source: string): void {
  if (tree.policy.leadsToProtected(source)) throw new Refusal("EACCES");
  if (tree.policy.hasTooManyAliases) throw new Refusal("EMLINK");
}

/** Whether such an entry is shared at this host path, and cannot be one with secrets. */
export function isPlainlyShared({ layers }: Tree, root: Root, source: string, stats: Stats): boolean {
  const relative = layers.relativeOf(root, source);
  if (!relative) return true;
  return (
    layers.kinds.kindOf(relative, entryTypeOf(stats)) === "shared" && !(stats.isFile() && layers.secretAt(root, source))
  );
}

interface Move {
  /** In the server's jail. */
  path: string;
  stats: Stats;
  /** The old and the new path on the host. */
  from: string;
  to: string;
}

/**
 * Throws if a move would take anything hidden or read-only along, or would put anything at a protected path. Returns the
 * new paths of the symlinks that it came across, and whether a folder has only entries that are shared at both paths.
 */
export function requireMovable(tree: Tree, root: Root, first: Move): { symlinks: string[]; isAllShared: boolean } {
  const symlinks: string[] = [];
  let isAllShared = true;
  const { policy } = tree;
  const moves = [first];
  for (let move = moves.pop(); move; move = moves.pop()) {
    const { path, stats, to } = move;
    const from = tree.sourceOf(identityOf(stats), move.from);
    if (stats.isSymbolicLink()) {
      requireSafeSymlink(tree, to);
      symlinks.push(to);
    }
    if (!stats.isDirectory() || !policy.mustSearchToMove(from, to)) continue;
    try {
      tree.folders.use(path, identityOf(stats), ({ handle }) => {
        for (const name of fs.readdirSync(raw(handle), "buffer").map(decode)) {
          const inner = { path: `${path}/${name}`, from: `${from}/${name}`, to: `${to}/${name}` };
          const innerStats = lstat(`${handle}/${name}`);
          if (!innerStats) continue;
          const rule = policy.ruleFor(inner.to);
          const isPlanted = rule === "repository" ? policy.leadsToProtected(inner.to) : rule !== undefined;
          if (isPlanted || tree.accessOf("open", inner.from, identityOf(innerStats)) !== "open")
            throw new Refusal("EBUSY");
          isAllShared &&= [inner.from, inner.to].every((source) => isPlainlyShared(tree, root, source, innerStats));
          if (!innerStats.isFile()) moves.push({ ...inner, stats: innerStats });
        }
      });
    } catch (error) {
      // The host is changing the folder, so it cannot be checked now.
      throw hasCode(error, "ESTALE") ? new Refusal("EBUSY") : error;
    }
  }
  return { symlinks, isAllShared };
}
