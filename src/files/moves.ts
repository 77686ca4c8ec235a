// Finds the files and folders that the host has moved, wherever in their share they went.
import fs from "node:fs";
import { decode } from "../support/bytes.ts";
import { identityOf } from "../support/file-identity.ts";
import { childOf } from "../support/paths.ts";
import { unlessFailed } from "./errno.ts";
import { currentPath, fstat, lstat, raw } from "./host.ts";
import { discover } from "./lookups.ts";
import type { Root } from "./messages.ts";
import type { FileNode } from "./nodes.ts";
import type { Tree } from "./tree.ts";

/** A resumed guest waits for this search. */
const MAX_SEARCHED_ENTRIES = 50_000;

/** Gives a node to each name on a path in the root, as lookups would. Returns the last node. */
function reach(tree: Tree, root: Root, relative: string): FileNode | undefined {
  const { nodes } = tree;
  let node = nodes.at(root.view);
  for (const name of relative.split("/")) {
    const parent = node;
    if (!parent?.isFolder || parent.access === "hidden") break;
    node = unlessFailed(() => tree.inFolder(parent, (folder) => discover(tree, folder, name)));
    if (!node) nodes.forget(parent.id, 0);
  }
  if (node) nodes.forget(node.id, 0);
  return node;
}

/** Asks the node's descriptor where it is. Returns whether the node has that name now, which the policy may refuse. */
export function follow(tree: Tree, node: FileNode): boolean {
  const held = tree.descriptors.get(node);
  if (!held || node.isOwn || node.isDeletedForGood) return false;
  const path = unlessFailed(() => (fstat(held.fd).nlink ? currentPath(held.fd) : undefined));
  const top = `${node.root.path}/`;
  return path?.startsWith(top) === true && reach(tree, node.root, path.slice(top.length)) === node;
}

/** For nodes that have no descriptor. Lists each of their roots, the outer folders first, until all are found. */
export function searchFor(tree: Tree, missing: readonly FileNode[]): void {
  let left = MAX_SEARCHED_ENTRIES;
  for (const root of new Set(missing.map((node) => node.root))) {
    const wanted = new Set(missing.filter((node) => node.root === root).map((node) => node.identity));
    const folders = [""];
    for (const folder of folders) {
      if (!wanted.size || left <= 0) break;
      const names = unlessFailed(() => fs.readdirSync(raw(`${root.path}/${folder}`), "buffer")) ?? [];
      left -= names.length;
      for (const relative of names.map((name) => childOf(folder, decode(name)))) {
        const stats = unlessFailed(() => lstat(`${root.path}/${relative}`));
        if (stats && wanted.delete(identityOf(stats))) reach(tree, root, relative);
        if (stats?.isDirectory()) folders.push(relative);
      }
    }
  }
}
