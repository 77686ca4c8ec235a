// Restores a project to a checkpoint.

import path from "node:path";
import { recordReleased } from "../checkpoints/held-records.ts";
import { History } from "../checkpoints/history.ts";
import { keyOf } from "../checkpoints/kept/snapshots.ts";
import { publicCheckpoint, type StoredCheckpoint, sinceMsOf } from "../checkpoints/records.ts";
import {
  carryOutUndo,
  hasWork,
  type MachineRestore,
  previewUndo,
  type Undone,
  type UndoPreview,
} from "../checkpoints/undo.ts";
import { Applies, takeBackApplies } from "../copies/applies.ts";
import { Copy } from "../copies/copy.ts";
import { recordRebase } from "../copies/rebase.ts";
import { ownerOf } from "../jobs/owner.ts";
import { CONFIG_NAME, type PathPolicy, UNRESTRICTED } from "../policy/paths.ts";
import { runsOnHost } from "../policy/run-by-host.ts";
import { recordReplacedConfig } from "../project/approval.ts";
import { loadPlan } from "../project/facts.ts";
import type { ProjectContext } from "../project/find.ts";
import type { Head } from "../project/head.ts";
import { ensureSandboxId, treeOf } from "../project/session.ts";
import { readGitStart } from "../store/copy-records.ts";
import { readGuestHead } from "../store/guest-head.ts";
import { knownId } from "../store/identity.ts";
import { copyMachine, machineFolder } from "../store/instance.ts";
import { hasMachine, replaceMachine, withMachineCopy } from "../supervisor/machines.ts";
import { refreshGit } from "../supervisor/refresh-git.ts";
import { whileStopped } from "../supervisor/stop.ts";
import type { Checkpoint, FileChange, UndoOptions, UndoResult } from "../support/api.ts";
import { digest } from "../support/digest.ts";
import { hasCode, unlessUnreachable, VibeboxError } from "../support/errors.ts";
import { realPath } from "../support/files.ts";
import { describe } from "../tree/diff.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import { DROPPED_DAYS } from "../tree/overlay.ts";
import { queryOf, withAuthors } from "./checkpoints.ts";
import { dropHeld, newestOf } from "./held.ts";
import { describeDrop, droppable, dropsBetween, dropsSince, sparingHeld } from "./undo-held.ts";

export interface PreparedUndo extends Omit<UndoResult, "safety"> {
  /** False when there is nothing to write. */
  hasWork: boolean;
  /** Set when only the changes up to this checkpoint are undone. */
  to?: Checkpoint;
  /** The host's edits that the sandbox then overwrote: each one's path, and the file that keeps it. */
  hostVersions: [relative: string, file: string][];
  /** Differs if the undo would write anything else, or replace anything else. */
  stamp: string;
  restoresMachine: boolean;
  completesInterrupted: boolean;
  movedHead?: { from: Head; to: Head };
  /** With private git: set if the guest has made or dropped commits since the checkpoint. */
  movedGuestHead?: { from: string; to: string };
  /** Carries out exactly what `files` lists. `failed` is true if some of it could not be done. */
  run(onWrite?: () => void): Promise<UndoResult & { failed: boolean }>;
}

/** An undo must not loosen a config without approval, so each config that the undo replaces is recorded for the next approval. */
async function recordReplacedConfigs(project: ProjectContext, replaced: string[]): Promise<void> {
  const files = replaced.map((relative) => path.join(treeOf(project), relative));
  const nested = files
    .filter((file) => path.basename(file) === CONFIG_NAME && file !== project.configPath)
    .map((configPath) => ({ ...project, directory: path.dirname(configPath), configPath }));
  const own = [project.configPath, unlessUnreachable(() => realPath(project.configPath))];
  for (const owner of files.some((file) => own.includes(file)) ? [project, ...nested] : nested) {
    const id = unlessUnreachable(() => knownId(owner.directory));
    try {
      if (id) recordReplacedConfig(id, await loadPlan(owner));
    } catch (error) {
      // A config that does not load grants nothing, so the last approved config still applies.
      if (!hasCode(error, "config_invalid", "EACCES")) throw error;
    }
  }
}

async function guestHeadMove(
  { copy }: ProjectContext,
  id: string,
  preview: UndoPreview,
): Promise<PreparedUndo["movedGuestHead"]> {
  if (!preview.checkpoint || preview.machine) return undefined;
  await refreshGit(id);
  const commitAt = ({ guestHead, head }: StoredCheckpoint): string | undefined =>
    (guestHead ?? head)?.commit ?? (copy && readGitStart(copy.projectId, id));
  const now = readGuestHead(id);
  const [from, to] = [commitAt(preview.checkpoint), preview.to ? commitAt(preview.to) : now?.head.commit];
  // While the guest only follows the host, `movedHead` says it all.
  const isOwnMove = preview.to ? preview.to.guestHead !== undefined : now?.isInStep === false;
  return isOwnMove && from && to && from !== to ? { from, to } : undefined;
}

/** Decides every step, and changes nothing. No lock is held between this and `run`. */
export async function prepareUndo(
  project: ProjectContext,
  options: UndoOptions = {},
  policy: PathPolicy = UNRESTRICTED,
): Promise<PreparedUndo> {
  const [directory, { notify }] = [treeOf(project), project];
  if (options.machine && (options.to !== undefined || options.guest))
    throw new VibeboxError("usage", "the guest's disk can be restored only whole, so this undo cannot be partial");
  const id = ensureSandboxId(project);
  const allows = (relative: string): boolean =>
    !policy.isProtected(relative) && !policy.isSecret(relative) && !policy.isHeld(relative, "file");
  const query = await queryOf(project, options, allows);
  const inOverlay = options.to === undefined ? droppable(id, directory, query.paths, policy) : [];
  // Naming a path of which the guest has its own version drops that, and leaves the user's edits of theirs alone.
  const isByPath = query.paths.length > 0 && options.name === undefined;
  const onlyDropped = new Set(isByPath ? inOverlay.map(({ path }) => path) : []);
  const planned = await History.use(id, notify, (history) =>
    previewUndo(history, {
      ...{ ...query, heldMs: newestOf(inOverlay) },
      allows: (relative) => allows(relative) && !onlyDropped.has(relative),
    }),
  );
  const drops = planned.to
    ? dropsBetween(id, directory, planned, policy)
    : dropsSince(id, inOverlay, planned.checkpoint && !isByPath ? Date.parse(planned.checkpoint.time) : 0);
  const { dropped, stamps, notDropped } = drops;
  const preview = { ...planned, steps: sparingHeld(id, directory, planned.steps, dropped) };
  const { steps, locked, machine } = preview;
  const notRestored = [...preview.notRestored, ...notDropped];
  const stepPaths = new Set(steps.map((step) => step.path));
  const restored = new Set(steps.map(({ to }) => keyOf(to)));
  const onlyUnlocked = locked
    .filter((relative) => !stepPaths.has(relative))
    .map((relative): FileChange => ({ path: relative, status: "modified", runsOnHost: runsOnHost(relative) }));
  const files = [...withAuthors([...describe(steps), ...onlyUnlocked], preview.authors), ...dropped.map(describeDrop)];
  const checkpoint: Checkpoint | null = preview.checkpoint ? publicCheckpoint(preview.checkpoint) : null;

  const copy = project.copy && new Copy(project.copy.projectId, id);
  // An undo can take back only a rebase that is on record.
  if (copy && project.copy?.kind === "fork") await recordRebase(project, ownerOf(copy));
  // The project's lock guards each copy's record of applies, and is always taken first.
  const withLocks = (work: (history: History) => Promise<Undone>): Promise<Undone> =>
    copy ? History.use(copy.projectId, notify, () => History.use(id, notify, work)) : History.use(id, notify, work);
  const write = (onWrite: () => void, machine?: MachineRestore): Promise<Undone> =>
    withLocks((history) => {
      const beforeWrite = (): void => {
        const [from, to] = [preview.checkpoint, preview.to].map((one) => one && sinceMsOf(one));
        if (from && copy) Applies.of(copy).takeBackUpdates([...stepPaths], from, to);
        else if (from) takeBackApplies(id, [...stepPaths], from, to);
        onWrite();
      };
      return carryOutUndo(history, directory, preview, { onWrite: beforeWrite, machine });
    });
  const writeWithMachine = (onWrite: () => void): Promise<Undone> => {
    const restore = (from: string): Promise<void> => replaceMachine(id, from);
    if (!hasMachine(id)) return write(onWrite, { copy: undefined, restore });
    const copyTo = (folder: string): Promise<void> => copyMachine(machineFolder(id), folder);
    return withMachineCopy(id, copyTo, (copy) => write(onWrite, { copy, restore }));
  };
  return {
    checkpoint,
    files,
    notRestored,
    to: preview.to && publicCheckpoint(preview.to),
    movedHead: preview.movedHead,
    movedGuestHead: await guestHeadMove(project, id, preview),
    hostVersions: [...preview.hostVersions]
      .filter(([relative, { key }]) => preview.authors.get(relative) === "both" && !restored.has(key))
      .map(([relative, { file }]) => [relative, file]),
    hasWork: hasWork(preview) || dropped.length > 0,
    stamp: digest([steps, stamps, notRestored]),
    restoresMachine: machine,
    completesInterrupted: preview.interrupted !== undefined,
    async run(onWrite = () => {}) {
      const keptAsOf = Date.now();
      const changed = await dropHeld(id, stamps, notify, keptAsOf);
      recordReleased(
        id,
        dropped.flatMap(({ path }) => (changed.includes(path) ? [] : path)),
        { isAccepted: false },
      );
      notRestored.unshift(
        ...changed.map((path) => ({ path, reason: "the sandbox changed it meanwhile, so it stays held" })),
      );
      if (dropped.some(({ path, own }) => own && !changed.includes(path)))
        notify(
          `the sandbox's own versions of the dropped files are kept for ${DROPPED_DAYS} days in ${overlayOf(id).folder}/dropped/${keptAsOf}`,
        );
      const isIncomplete = preview.isIncomplete || drops.isIncomplete || changed.length > 0;
      if (!hasWork(preview)) return { checkpoint, files, notRestored, safety: null, failed: isIncomplete };
      await recordReplacedConfigs(project, [...stepPaths]);
      const undone = machine
        ? await whileStopped(id, { powerOff: true, notify }, () => writeWithMachine(onWrite))
        : await write(onWrite);
      const { safety, failures, failed } = undone as Undone;
      return {
        checkpoint,
        files,
        safety: publicCheckpoint(safety),
        notRestored: [...failures, ...notRestored],
        failed: failed || isIncomplete,
      };
    },
  };
}

export async function undo(project: ProjectContext, options?: UndoOptions, policy?: PathPolicy): Promise<UndoResult> {
  const { failed: _, ...result } = await (await prepareUndo(project, options, policy)).run();
  return result;
}
