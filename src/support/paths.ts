import path from "node:path";

/** Whether `inner` is `outer` or lies under it. Both are normalised absolute paths. */
export const isWithin = (outer: string, inner: string): boolean =>
  inner === outer || inner.startsWith(outer === "/" ? outer : `${outer}/`);

/** A folder and each folder above it, nearest first. */
export function upward(folder: string): string[] {
  const parent = path.dirname(folder);
  return parent === folder ? [folder] : [folder, ...upward(parent)];
}
