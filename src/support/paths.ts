// Path helpers that do no I/O.
import path from "node:path";

/** Whether `inner` is `outer` or lies under it. Both are normalised absolute paths. */
export const isWithin = (outer: string, inner: string): boolean =>
  inner.startsWith(outer) && (inner.length === outer.length || outer === "/" || inner[outer.length] === "/");

/** An absolute path and each folder above it, nearest first. */
export function upward(folder: string): string[] {
  const all = [folder];
  for (let parent = path.dirname(folder); parent !== all.at(-1); parent = path.dirname(parent)) all.push(parent);
  return all;
}

// The functions below take paths relative to a tree's top, which is itself "".

export const childOf = (folder: string, name: string): string => (folder ? `${folder}/${name}` : name);

export const parentOf = (relative: string): string => relative.slice(0, Math.max(0, relative.lastIndexOf("/")));

export const baseName = (relative: string): string => relative.slice(relative.lastIndexOf("/") + 1);

/** A path and each folder above it, nearest first, without the top. */
export function selfAndParents(relative: string): string[] {
  const all: string[] = [];
  for (let part = relative; part; part = parentOf(part)) all.push(part);
  return all;
}

export const parentsOf = (relative: string): string[] => selfAndParents(parentOf(relative));

export const isAtOrUnder = (folder: string, relative: string): boolean =>
  folder === "" || relative === folder || relative.startsWith(`${folder}/`);

/** Tests whether a relative path is at or under one of these. With none, every path passes. */
export function pathFilter(paths: readonly string[]): (relative: string) => boolean {
  const named = new Set(paths);
  return (relative) => !paths.length || named.has("") || selfAndParents(relative).some((part) => named.has(part));
}
