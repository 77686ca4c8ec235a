// Writes held changes to the project: those in its own sandbox's overlay, or those of a fork or a job.

import { recordReleased } from "../checkpoints/held-records.ts";
import { History } from "../checkpoints/history.ts";
import { requireBackedUp } from "../checkpoints/integrity.ts";
import { captureProject } from "../checkpoints/search.ts";
import { applyCopy, previewHeld } from "../copies/changes.ts";
import { Copy } from "../copies/copy.ts";
import { ownerOf } from "../jobs/owner.ts";
import type { CopyPlace, ProjectContext } from "../project/find.ts";
import { headOf } from "../project/head.ts";
import { mergeInProject } from "../project/merge.ts";
import { ensureSession, pathsInProject } from "../project/session.ts";
import type { AcceptOptions, AcceptResult, Diff } from "../support/api.ts";
import { VibeboxError } from "../support/errors.ts";
import { isAtOrUnder, selfAndParents } from "../support/paths.ts";
import { quote } from "../support/text.ts";
import { finishDiff } from "../tree/diff.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import type { Merge } from "../tree/merge.ts";
import { type StoredHeld, storeHeld } from "../tree/overlay-differences.ts";
import { isRepositoryFolder, type OverlayEntry } from "../tree/overlay-entries.ts";
import { isFolder } from "../tree/snapshot.ts";
import { applySteps, failureText } from "../tree/write.ts";
import { dropHeld, heldChanges, heldView, stampsOf } from "./held.ts";

export interface PreparedAccept extends Pick<Diff, "files" | "patch"> {
  /** These stay held, since the host has changed them too, and the two changes do not merge. */
  conflicts: string[];
  /** A .git is among the files. */
  hasRepository: boolean;
  /** Writes exactly what `patch` shows. `onWrite` is called just before the project first changes. */
  run(onWrite?: () => void): Promise<AcceptResult>;
}

const CHANGED_MEANWHILE = new VibeboxError(
  "conflict",
  "nothing was written, since the files have changed after they were shown",
  "Try again, to see them as they are now.",
);

type Prepared = Omit<PreparedAccept, "hasRepository">;

function requireAllFound(paths: string[], found: string[]): void {
  const missing = paths.find((top) => top && !found.some((one) => isAtOrUnder(top, one) || isAtOrUnder(one, top)));
  if (missing !== undefined)
    throw new VibeboxError(
      "not_found",
      `${quote(missing)} has no held change`,
      "`vibebox diff --stat` lists the held changes.",
    );
}

/** A held change is written whole or not at all, and never with conflict markers, which the host would run. */
async function mergeHeld(
  history: History,
  directory: string,
  held: OverlayEntry[],
): Promise<Merge & { stored: StoredHeld }> {
  const stored = await storeHeld(history.store, overlayOf(history.id), directory, held);
  const merged = await mergeInProject(history.store, directory, stored.host, stored.changes);
  const conflicts = [
    ...new Set(merged.conflicts.map((path) => selfAndParents(path).findLast(isRepositoryFolder) ?? path)),
  ];
  const steps = merged.steps.filter(({ path }) => !conflicts.some((top) => isAtOrUnder(top, path)));
  return { stored, steps, conflicts };
}

async function prepareFromOverlay(project: ProjectContext, paths: string[]): Promise<Prepared> {
  const { directory, notify } = project;
  const id = ensureSession(project);
  const held = heldChanges(id, directory, paths);
  requireAllFound(
    paths,
    held.map(({ path }) => path),
  );
  const stamps = stampsOf(id, held);
  const { steps, conflicts, view } = await History.use(id, notify, async (history) => {
    const merged = await mergeHeld(history, directory, held);
    const shown = new Set(merged.stored.shown.map(({ path }) => path));
    return {
      ...merged,
      view: await heldView(
        history.store,
        merged.steps.filter(({ path }) => shown.has(path)),
        true,
      ),
    };
  });
  const write = async (history: History, onWrite: () => void): Promise<AcceptResult["notWritten"]> => {
    const now = await mergeHeld(history, directory, held);
    if (JSON.stringify(now.steps) !== JSON.stringify(steps)) throw CHANGED_MEANWHILE;
    const [{ commit }, head] = await Promise.all([captureProject(history, directory), headOf(directory)]);
    await requireBackedUp(history.store, steps, () => captureProject(history, directory));
    history.add({ commit, head, cause: { code: "before-accept" } });
    onWrite();
    const failures = await applySteps(history.store, directory, steps, now.stored.create);
    history.prune();
    // A folder stays while the host has something in it that is not the guest's to delete.
    const isKeptFolder = (path: string): boolean =>
      steps.some((step) => step.path === path && isFolder(step.from) && !step.to);
    return [...failures].flatMap(([path, failure]) =>
      isKeptFolder(path) ? [] : { path, reason: failureText(failure) },
    );
  };
  return {
    ...finishDiff(notify, view, []),
    conflicts,
    async run(onWrite = () => {}) {
      const notWritten = steps.length ? await History.use(id, notify, (history) => write(history, onWrite)) : [];
      const left = [...conflicts, ...notWritten.map(({ path }) => path)];
      const isDeletedFolder = (path: string): boolean =>
        held.some((one) => one.path === path && !one.own && one.cover?.stats.isDirectory());
      const done = stamps.filter(([path]) => !isDeletedFolder(path) && !left.some((one) => isAtOrUnder(path, one)));
      await dropHeld(id, done, notify);
      recordReleased(
        id,
        done.map(([path]) => path),
        { isAccepted: true },
      );
      return { files: view.files, conflicts, notWritten };
    },
  };
}

async function prepareFromCopy(
  project: ProjectContext,
  { projectId, id }: CopyPlace,
  paths: string[],
): Promise<Prepared> {
  const [owner, target] = [ownerOf(new Copy(projectId, id)), { ...project, copy: undefined }];
  if (!owner.isOngoing && !owner.isFinished())
    throw new VibeboxError("busy", `${owner.copy.title} has not finished`, "Wait for it, or cancel it.");
  const { view, steps, conflicts, offered } = await previewHeld(target, owner, paths, heldView);
  requireAllFound(paths, offered);
  return {
    ...finishDiff(project.notify, view, []),
    conflicts,
    async run(onWrite = () => {}) {
      const check = (now: Merge["steps"]): void => {
        if (JSON.stringify(now) !== JSON.stringify(steps)) throw CHANGED_MEANWHILE;
      };
      if (steps.length) await applyCopy(target, owner, {}, onWrite, { onlyHeld: { paths, without: conflicts }, check });
      return { files: view.files, conflicts, notWritten: [] };
    },
  };
}

/** Changes nothing. No lock is held between this and `run`. */
export async function prepareAccept(project: ProjectContext, options: AcceptOptions = {}): Promise<PreparedAccept> {
  const paths = pathsInProject(project, options.paths);
  const prepared = await (project.copy
    ? prepareFromCopy(project, project.copy, paths)
    : prepareFromOverlay(project, paths));
  return { ...prepared, hasRepository: prepared.files.some(({ path }) => /(^|\/)\.git\/$/.test(path)) };
}

export const accept = async (project: ProjectContext, options?: AcceptOptions): Promise<AcceptResult> =>
  (await prepareAccept(project, options)).run();
