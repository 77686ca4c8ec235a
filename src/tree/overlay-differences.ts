// Turns an overlay's entries into differences, which can be shown, merged and written like any others.
import fs from "node:fs";
import { dataOf, type Part } from "../host/fast-import.ts";
import { encode } from "../support/bytes.ts";
import { openWithoutSymlinks } from "../support/confined.ts";
import { VibeboxError } from "../support/errors.ts";
import { fingerprintOf } from "../support/file-identity.ts";
import { parentsOf } from "../support/paths.ts";
import type { Item, Overlay } from "./overlay.ts";
import { bytesOf, confinedItemAt, filesOfHeld, isRepositoryFolder, type OverlayEntry } from "./overlay-entries.ts";
import { byPath, type Difference, type Entry, LINK, type Snapshot } from "./snapshot.ts";
import { blobId, type ObjectStore } from "./store.ts";

/** In a repository, these are data and samples. The rest says what git runs. */
const REPOSITORY_DATA =
  /\.git\/(?:.*\/)?(?:(?:objects|refs|logs|lfs)\/.*|index|packed-refs|shallow|description|info\/exclude|[A-Z_]*(?:HEAD|MSG)|[^/]*\.sample)$/s;

const isRepositoryData = (relative: string): boolean =>
  REPOSITORY_DATA.test(relative) && !/\/hooks\/[^/]*(?<!\.sample)$/s.test(relative);

export interface StoredHeld {
  /** From the host's files as the guest found them to the guest's versions. */
  changes: Difference[];
  /** Those worth showing. A repository's folder stands for its data. */
  shown: Difference[];
  /** What the project has at those paths and above them. */
  host: Snapshot;
  /** It has the blobs, if there are any. */
  commit: string | undefined;
  /** Makes a file whose contents the store does not have. */
  create(entry: Entry, file: string): void;
}

/** The blobs last until the checkpoints' lock is released, unless a ref is set to `commit`. */
export async function storeHeld(
  store: ObjectStore,
  overlay: Overlay,
  project: string,
  held: OverlayEntry[],
): Promise<StoredHeld> {
  const unread = new Map<string, Item>();
  const changes: Difference[] = [];
  const host: Snapshot = { entries: new Map(), leftOut: new Map(), stamps: new Map(), repositories: new Map() };
  function* entryOf(item: Item | undefined, isWanted: boolean): Generator<Part, Entry | undefined> {
    if (!item) return undefined;
    const mode = item.stats.isSymbolicLink() ? LINK : Number(item.stats.mode);
    if (item.stats.isDirectory()) return { mode, blob: "" };
    const bytes = isWanted || mode === LINK ? bytesOf(item) : undefined;
    const blob = bytes ? blobId(bytes) : `unread:${fingerprintOf(item.stats)}`;
    if (bytes) yield* [`M 100644 inline ${blob}\n`, ...dataOf(bytes)];
    else unread.set(blob, item);
    return { mode, blob };
  }
  function* commands(): Generator<Part> {
    for (const { path, own, cover } of held.flatMap((entry) => filesOfHeld(overlay, entry))) {
      const onHost = yield* entryOf(confinedItemAt(`${project}/${path}`), true);
      if (onHost) host.entries.set(path, onHost);
      const [from, to] = [yield* entryOf(cover, true), yield* entryOf(own, !isRepositoryData(path))];
      // A folder's mode is not the guest's to change.
      const asOnHost = (entry: Entry | undefined): Entry | undefined =>
        entry?.blob === "" && onHost?.blob === "" ? onHost : entry;
      changes.push({ path, from: asOnHost(from), to: asOnHost(to) });
    }
  }
  const [stored] = held.length ? await store.commit(commands()) : [];
  for (const folder of new Set(changes.flatMap(({ path }) => parentsOf(path)))) {
    const stats = host.entries.has(folder) ? undefined : confinedItemAt(`${project}/${folder}`)?.stats;
    if (stats) host.entries.set(folder, { mode: Number(stats.mode), blob: stats.isDirectory() ? "" : "unread:" });
  }
  const isInRepository = (relative: string): boolean => parentsOf(relative).some(isRepositoryFolder);
  const shown = changes.filter(
    ({ path, from, to }) => !isInRepository(path) || (!isRepositoryData(path) && (from ?? to)?.blob),
  );
  const create = ({ blob, mode }: Entry, file: string): void => {
    const item = unread.get(blob) as Item;
    openWithoutSymlinks(item.file, "file", (name, fd) => {
      fs.copyFileSync(name, encode(file), fs.constants.COPYFILE_EXCL | fs.constants.COPYFILE_FICLONE);
      fs.chmodSync(encode(file), mode & 0o777);
      if (fingerprintOf(fs.fstatSync(fd, { bigint: true })) !== fingerprintOf(item.stats))
        throw new VibeboxError("busy", `${item.file} changed while it was being copied`);
    });
  };
  return { changes: changes.sort(byPath), shown, host, create, commit: stored?.commit };
}
