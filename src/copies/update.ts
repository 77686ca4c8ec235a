// Brings the project's newer work into a fork: the mirror image of an apply.

import path from "node:path";
import { createCheckpoint } from "../checkpoints/create.ts";
import { History } from "../checkpoints/history.ts";
import { captureProject } from "../checkpoints/search.ts";
import { isOverLimit } from "../policy/limits.ts";
import { loadPlan } from "../project/facts.ts";
import type { ProjectContext } from "../project/find.ts";
import { headOf } from "../project/head.ts";
import { mergeInProject } from "../project/merge.ts";
import { readUpstream, writeUpstream } from "../store/copy-records.ts";
import { refreshGit } from "../supervisor/refresh-git.ts";
import type { UpdateOptions, UpdateResult } from "../support/api.ts";
import { VibeboxError } from "../support/errors.ts";
import { describe } from "../tree/diff.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import { arrivedPaths } from "../tree/merge.ts";
import { heldEntriesOf } from "../tree/overlay-entries.ts";
import { tryLstat } from "../tree/scan.ts";
import { type Difference, differences, type Snapshot } from "../tree/snapshot.ts";
import type { ObjectStore } from "../tree/store.ts";
import { applySteps, failureText } from "../tree/write.ts";
import { ProtectedPathFinder } from "../workspace/protected-paths.ts";
import { Applies } from "./applies.ts";
import type { Application } from "./apply.ts";
import type { Copy } from "./copy.ts";
import { mayReachCopy, type ProjectPolicy } from "./guest-view.ts";
import { ignoredPaths } from "./ignored.ts";
import { recordMarked, UPDATE_LABELS } from "./markers.ts";
import type { CopyOwner } from "./owner.ts";
import { recordRebase } from "./rebase.ts";
import { sinceLastShared } from "./unapplied.ts";
import { headsOf } from "./upstream.ts";
import { keepCommits, workOf } from "./work.ts";

/** The project's changes that the fork may have. `tooLarge` are those that no capture holds. */
async function newerWork(
  store: ObjectStore,
  { directory, policy, copy }: { directory: string; policy: ProjectPolicy; copy: Copy },
  commit: string,
): Promise<{ changes: Difference[]; tooLarge: string[] }> {
  const [before, now] = await store.readPair(copy.record.base, commit);
  const all = await sinceLastShared(store, copy, { now, changes: differences(before, now) });
  // The fork began with the project's guest's version of each of these, so the host's version is not newer.
  const held = new Set(heldEntriesOf(overlayOf(copy.projectId), directory).map((one) => one.path));
  const isVisible = (relative: string): boolean =>
    !held.has(relative) && mayReachCopy(policy, { before, now }, relative);
  const visible = all.filter((change) => isVisible(change.path));
  const ignored = await ignoredPaths(directory, visible);
  return {
    changes: visible.filter((change) => !ignored.has(change.path)),
    tooLarge: changedLargeFiles(now, directory, copy).filter(isVisible),
  };
}

function changedLargeFiles({ leftOut }: Snapshot, directory: string, copy: Copy): string[] {
  return [...leftOut].flatMap(([relative, omission]) => {
    const [ours, theirs] = [directory, copy.record.directory].map((top) => tryLstat(path.join(top, relative)));
    // A copy's times are exact only to the millisecond.
    const isNewer = ours?.isFile() && (!theirs || ours.mtimeMs > theirs.mtimeMs + 1);
    return isOverLimit(omission) && isNewer ? relative : [];
  });
}

export async function updateCopy(
  project: ProjectContext,
  owner: CopyOwner,
  { markers }: UpdateOptions,
  onWrite: () => void,
  check?: Application["check"],
): Promise<UpdateResult> {
  const { directory, notify } = project;
  const { copy } = owner;
  const plan = await loadPlan(project);
  const policy = await ProtectedPathFinder.policyOf(plan);
  await recordRebase(project, owner, { mergesFiles: true });
  const result = await History.use(copy.projectId, notify, async (history) => {
    const { store } = history;
    const upstream = { heads: await headsOf(plan), commit: (await headOf(directory))?.commit };
    const { commit } = await captureProject(history, directory);
    const { changes, tooLarge } = await newerWork(store, { directory, policy, copy }, commit);
    const fork = await store.read((await workOf(store, copy, false)).commit);
    const merged = await mergeInProject(store, directory, fork, changes, UPDATE_LABELS);
    const { steps, conflicts } = merged;
    check?.(steps, conflicts);
    if (conflicts.length && !markers)
      throw new VibeboxError(
        "conflict",
        `nothing was changed, since these conflict with changes in ${copy.title}:`,
        "Add --markers to bring in the rest and mark the conflicts, and then have them resolved in the fork.",
        conflicts,
      );
    const tree = copy.openTree();
    if (steps.length)
      await History.use(copy.id, notify, (own) => createCheckpoint(own, tree, { cause: { code: "before-update" } }));
    recordMarked(copy, conflicts);
    onWrite();
    const failures = await applySteps(store, tree, steps);
    const arrived = arrivedPaths(merged, changes).filter((name) => !failures.has(name));
    if (arrived.length) keepCommits(store, copy, [commit]);
    const [applies, known] = [Applies.of(copy), readUpstream(copy.projectId, copy.id).commit];
    if (upstream.commit && upstream.commit !== (known ?? copy.record.head))
      applies.recordAdvance(known, upstream.commit);
    applies.record(commit, arrived, true);
    // A folder stays if the fork has files of its own in it.
    const failed = [...failures].filter(([, { cause }]) => cause !== "not-empty");
    if (failed.length)
      throw new VibeboxError(
        "conflict",
        `${copy.title} has got all but these:`,
        "Update it again, to merge with the fork's newest changes.",
        failed.map(([name, failure]) => `${name}: ${failureText(failure)}`),
      );
    writeUpstream(copy.projectId, copy.id, upstream);
    return { files: describe(steps.filter((step) => !failures.has(step.path))), conflicts, skipped: tooLarge };
  });
  await refreshGit(copy.id);
  return result;
}
