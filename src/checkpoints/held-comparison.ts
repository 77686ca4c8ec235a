// Compares the held changes at two moments, such as the start and the end of a turn. No I/O.
import { selfAndParents } from "../support/paths.ts";
import { isRepositoryFolder } from "../tree/overlay-entries.ts";
import { byPath, type Difference, FOLDER, isSame } from "../tree/snapshot.ts";

export interface HeldState {
  /** `stamp` is the overlay's. A repository is one entry. */
  entries: { path: string; stamp: string; isDeleted: boolean }[];
  /** From the host's files to the guest's versions. */
  changes: Difference[];
}

export interface HeldBetween {
  /** The entries that the guest changed in that time, also those that it took away. */
  paths: string[];
  /** From the guest's versions at the first moment to those at the second. */
  changes: Difference[];
  /** The entries that hold no earlier work, each with its stamp at the second moment. */
  whollyNew: Map<string, string>;
  /** The entries that were held at the first moment, and are not at the second. */
  gone: string[];
}

const REPOSITORY = { mode: FOLDER | 0o755, blob: "" };

const byItsPath = <Item extends { path: string }>(items: Item[]): Map<string, Item> =>
  new Map(items.map((item) => [item.path, item]));

function changesBetween(before: HeldState, after: HeldState): Difference[] {
  const [earlier, later] = [byItsPath(before.changes), byItsPath(after.changes)];
  return [...new Set([...earlier.keys(), ...later.keys()])].flatMap((path) => {
    const [first, second] = [earlier.get(path), later.get(path)];
    // Where nothing is held, the guest has the host's version.
    const [from, to] = [first ? first.to : second?.from, second ? second.to : first?.from];
    return isSame(from, to) ? [] : { path, from, to };
  });
}

export function compareHeld(before: HeldState, after: HeldState): HeldBetween {
  const [earlier, later] = [byItsPath(before.entries), byItsPath(after.entries)];
  const changed = after.entries.filter(({ path, stamp }) => !stamp || stamp !== earlier.get(path)?.stamp);
  const gone = before.entries.flatMap(({ path }) => (later.has(path) ? [] : path));
  // An earlier version that has left its name may have moved to any of the new ones.
  const mayHaveMoved = before.entries.some(({ path, isDeleted }) => !isDeleted && later.get(path)?.isDeleted !== false);
  const hasEarlierWork = new Set(before.entries.flatMap(({ path }) => selfAndParents(path)));
  const whollyNew = mayHaveMoved ? [] : changed.filter(({ path }) => !hasEarlierWork.has(path));
  // A commit changes only a repository's data, which no patch shows.
  const repositories = changed.flatMap(({ path }) =>
    isRepositoryFolder(path) && earlier.has(path) ? { path, from: REPOSITORY, to: REPOSITORY } : [],
  );
  return {
    paths: [...changed.map(({ path }) => path), ...gone],
    changes: [...byItsPath([...repositories, ...changesBetween(before, after)]).values()].sort(byPath),
    whollyNew: new Map(whollyNew.map(({ path, stamp }) => [path, stamp])),
    gone,
  };
}
