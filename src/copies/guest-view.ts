// Makes a new copy's tree what the project's guest sees: with no secret in it, and with the guest's own versions.

import fs from "node:fs";
import path from "node:path";
import type { PathKinds } from "../policy/kinds.ts";
import { isGitName, type PathPolicy } from "../policy/paths.ts";
import { predatesOverlay } from "../store/migrations/local-folders.ts";
import { overlayFolder } from "../store/paths.ts";
import { encode } from "../support/bytes.ts";
import { openWithoutSymlinks } from "../support/confined.ts";
import { entryAt, removeTree } from "../support/files.ts";
import { baseName } from "../support/paths.ts";
import { copyEntry, copyTree } from "../tree/copy.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import { Overlay } from "../tree/overlay.ts";
import { confinedItemAt, diskFoldersOf, entriesOf, freeDiskId, unlessGone } from "../tree/overlay-entries.ts";
import { tryLstat } from "../tree/scan.ts";
import { SecretViews, type View } from "../tree/secret-views.ts";
import { copySeeds, hostSuitsGuest, readSeeds, seedFromProject } from "../workspace/seeds.ts";
import { repositoryIdentityOf, writeGuestRepositories } from "../workspace/share-record.ts";
import { isInVersionControlStore, type Work } from "./work.ts";

export type ProjectPolicy = PathPolicy & { kinds: PathKinds };

/** Whether a copy may be given the project's version of a path that differs between two of the project's snapshots. */
export const mayReachCopy = (
  policy: ProjectPolicy,
  snapshots: Pick<Work, "before" | "now">,
  relative: string,
): boolean =>
  !policy.isHidden(relative) &&
  !policy.isSecret(relative) &&
  !isInVersionControlStore(snapshots, relative) &&
  policy.kinds.localTopOf(relative, "file") === undefined;

/** What the guest reads of one of the project's files. Undefined unless that is a regular file with a secret's name. */
export function viewerOf(
  projectId: string,
  directory: string,
  { kinds }: ProjectPolicy,
): (relative: string) => View | undefined {
  const views = new SecretViews(overlayOf(projectId), projectId);
  return (relative) => {
    const [format, file] = [kinds.secretFormatOf(relative), path.join(directory, relative)];
    if (!format || !tryLstat(file)?.isFile()) return undefined;
    const read = (): View | "ordinary" =>
      openWithoutSymlinks(file, "file", (_name, fd) => views.of({ path: relative, format }, fd) ?? "ordinary");
    const view = unlessGone(read) ?? { bytes: Buffer.alloc(0), isRedacted: true };
    return view === "ordinary" ? undefined : view;
  };
}

/** Puts the guest's own files in the tree, and takes out what it has deleted. Returns each `.git` among them. */
function applyOverlay(overlay: Overlay, tree: string, kinds: PathKinds): string[] {
  const repositories: string[] = [];
  for (const { path: relative, own, cover } of entriesOf(overlay, (folder) => !overlay.isPrivate(folder))) {
    const target = path.join(tree, relative);
    // A symlink that has been copied must not be followed.
    if (!confinedItemAt(path.dirname(target))?.stats.isDirectory()) continue;
    if (own?.stats.isDirectory() && overlay.isPrivate(relative)) continue;
    const [source, existing] = [own && tryLstat(own.file), tryLstat(target)];
    if (source?.isDirectory() && existing?.isDirectory() && !cover) continue;
    // A folder at a shared path only carries files for a folder of the host's, which is gone.
    if (source?.isDirectory() && !cover && !kinds.isOverlaidByDefault(relative)) continue;
    removeTree(target);
    if (own && source) unlessGone(() => copyEntry(own.file, target, source));
    if (own && isGitName(baseName(relative))) repositories.push(target);
  }
  return repositories;
}

export interface ViewRequest {
  projectId: string;
  directory: string;
  policy: ProjectPolicy;
  copyId: string;
  tree: string;
  /** Whether the tree goes to another machine, and so must have the dependency folders in it. */
  leavesHost: boolean;
}

/** Returns the paths that could not be read, and the dependency folders that were left for `addDiskFolders`. */
export async function copyGuestView({
  projectId,
  directory,
  policy,
  copyId,
  tree,
  leavesHost,
}: ViewRequest): Promise<{ unreadable: string[]; dependencies: string[] }> {
  const [overlay, viewOf] = [overlayOf(projectId), viewerOf(projectId, directory, policy)];
  // A disk from before the overlay takes these folders from the tree at its first start.
  const copiesDependencies = leavesHost || predatesOverlay(projectId);
  const dependencies: string[] = [];
  const secrets: string[] = [];
  const unreadable = await copyTree(directory, tree, (relative) => {
    if (policy.isHidden(relative)) return true;
    if (
      !copiesDependencies &&
      policy.kinds.isDiskFolder(relative) &&
      tryLstat(path.join(directory, relative))?.isDirectory()
    ) {
      dependencies.push(relative);
      return true;
    }
    // A symlink's target has a view of its own.
    const entry = policy.isSecret(relative) ? tryLstat(path.join(directory, relative)) : undefined;
    if (!entry || entry.isDirectory() || entry.isSymbolicLink()) return false;
    secrets.push(relative);
    return true;
  });
  for (const relative of secrets) {
    const [source, target] = [path.join(directory, relative), path.join(tree, relative)];
    const [view, stats] = [viewOf(relative), tryLstat(source)];
    if (view && stats) fs.writeFileSync(encode(target), view.bytes, { flag: "wx", mode: stats.mode & 0o777 });
    else if (stats) unlessGone(() => copyEntry(source, target, stats));
  }
  const repositories = applyOverlay(overlay, tree, policy.kinds).flatMap((file) => repositoryIdentityOf(file) ?? []);
  if (repositories.length) writeGuestRepositories(copyId, repositories);
  return { unreadable, dependencies };
}

/** Call when an instance gets a copy of another's disk, which has the contents of these folders. */
export async function copyDiskFolders(fromId: string, toId: string): Promise<void> {
  const [from, to] = [overlayOf(fromId), new Overlay(overlayFolder(toId))];
  // Without an overlay, the copy knows that its disk is from before there were any.
  if (!entryAt(from.folder)) return;
  to.prepare();
  for (const [relative, id] of diskFoldersOf(from)) to.makeMountPoint(relative, id);
  await copySeeds(fromId, toId);
}

/**
 * Gives a copy those of the project's dependency folders that it did not get with a disk. Their files are linked, and not
 * copied. Returns the folders that are incomplete.
 */
export async function addDiskFolders(
  projectId: string,
  directory: string,
  copyId: string,
  folders: string[],
): Promise<string[]> {
  if (!folders.length) return [];
  const [project, overlay] = [overlayOf(projectId), new Overlay(overlayFolder(copyId))];
  overlay.prepare();
  const [mounted, seeds, projectSeeds] = [new Map(diskFoldersOf(overlay)), readSeeds(copyId), readSeeds(projectId)];
  const unseeded = folders.flatMap((relative): [string, string][] => {
    const known = mounted.get(relative);
    if (known) return projectSeeds[known] && !seeds[known] ? [[relative, known]] : [];
    // The project's guest has deleted that folder, or the host's programs would not run.
    if (project.cover(relative) || !hostSuitsGuest()) return [];
    const id = freeDiskId(overlay, relative);
    overlay.makeMountPoint(relative, id);
    return [[relative, id]];
  });
  return seedFromProject(directory, copyId, unseeded);
}
