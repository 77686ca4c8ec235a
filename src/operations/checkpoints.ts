// Taking checkpoints, and seeing what changed since.

import path from "node:path";
import { unrecoverablePaths } from "../checkpoints/comparison.ts";
import { createCheckpoint } from "../checkpoints/create.ts";
import { History } from "../checkpoints/history.ts";
import { readIndex } from "../checkpoints/index-file.ts";
import { readJournal } from "../checkpoints/journal.ts";
import { storeForPatch } from "../checkpoints/kept/patch.ts";
import { KeptVersions } from "../checkpoints/kept/snapshots.ts";
import { type Cause, publicCheckpoint } from "../checkpoints/records.ts";
import { findCheckpoint, isOneTurn, type Query, readingCheckpoint } from "../checkpoints/search.ts";
import { CONFIG_NAME, type PathPolicy, UNRESTRICTED } from "../policy/paths.ts";
import type { ProjectContext } from "../project/find.ts";
import { hooksPathOf } from "../project/head.ts";
import { ensureSandboxId, findSandboxId, pathsInProject, treeOf } from "../project/session.ts";
import { guestRuns } from "../supervisor/guest-runs.ts";
import { copyMachineOf, withMachineCopy } from "../supervisor/machines.ts";
import { refreshGit } from "../supervisor/refresh-git.ts";
import type { Author, Checkpoint, CheckpointOptions, Diff, DiffOptions, FileChange } from "../support/api.ts";
import { unlessUnreachable, VibeboxError } from "../support/errors.ts";
import { realPath } from "../support/files.ts";
import { quote, truncateList } from "../support/text.ts";
import { describe, diffView, finishDiff } from "../tree/diff.ts";
import { tryLstat } from "../tree/scan.ts";
import { heldChanges, heldDifferences, heldFilter, heldView, newestOf, redactedChanges } from "./held.ts";

const MAX_NAMED = 20;

export function listCheckpoints(project: ProjectContext): Checkpoint[] {
  const id = findSandboxId(project);
  return id ? readIndex(id).checkpoints.map(publicCheckpoint) : [];
}

export async function takeCheckpoint(
  project: ProjectContext,
  { name, machine }: CheckpointOptions = {},
  cause: Cause = { code: "requested" },
): Promise<Checkpoint> {
  if (name !== undefined && !/^(?!\d+$|-)[^\p{C}]{1,100}$/u.test(name)) {
    throw new VibeboxError(
      "usage",
      `${quote(name)} is not a valid checkpoint name`,
      'Use up to 100 printable characters, not all digits, and not starting with "-".',
    );
  }
  const [directory, { notify }] = [treeOf(project), project];
  const id = ensureSandboxId(project);
  await refreshGit(id);
  const create = (machineCopy?: string): Promise<Checkpoint> =>
    History.use(id, notify, async (history) =>
      publicCheckpoint(await createCheckpoint(history, directory, { cause, name, machineCopy })),
    );
  // The disk is copied before the checkpoints are locked, since the instance's lock must always be taken first.
  return machine ? withMachineCopy(id, (folder) => copyMachineOf(id, folder, notify), create) : create();
}

function configPathsOf({ directory, configPath }: ProjectContext): string[] {
  const files = [configPath, path.join(directory, CONFIG_NAME)];
  const targets = files.map((file) => unlessUnreachable(() => realPath(file)) ?? file);
  return [...files, ...targets].map((file) => path.relative(directory, file));
}

export const withAuthors = (files: FileChange[], authors: Map<string, Author>): FileChange[] =>
  files.map((file) => {
    const changedBy = authors.get(file.path.replace(/\/$/, ""));
    return changedBy ? { ...file, changedBy } : file;
  });

export async function queryOf(project: ProjectContext, options: DiffOptions, allows: Query["allows"]): Promise<Query> {
  const directory = treeOf(project);
  if (options.to !== undefined && options.name === undefined)
    throw new VibeboxError(
      "usage",
      "a checkpoint to compare to needs a checkpoint to compare from",
      "Name both, as in `vibebox diff 3 --to 4`. `vibebox checkpoints` lists them.",
    );
  if (options.to !== undefined && options.guest && !isOneTurn(options))
    throw new VibeboxError(
      "usage",
      "who changed a file is known only up to now or within one turn, and not between two checkpoints",
      "Use --guest or --to, but not both.",
    );
  const paths = pathsInProject(project, options.paths);
  const runs = await guestRuns(ensureSandboxId(project));
  return {
    ...options,
    directory,
    allows,
    runs,
    configs: configPathsOf(project),
    paths: paths.includes("") ? [] : paths,
  };
}

export interface DiffSettings {
  /** Leaves the patch empty, which is much quicker for large files. */
  statOnly?: boolean;
  policy?: PathPolicy;
}

export async function diff(
  project: ProjectContext,
  options: DiffOptions = {},
  settings: DiffSettings = {},
): Promise<Diff> {
  const { statOnly, policy = UNRESTRICTED } = settings;
  const [directory, { notify }] = [treeOf(project), project];
  const query = await queryOf(project, options, (relative) => !policy.isHidden(relative) && !policy.isSecret(relative));
  const id = ensureSandboxId(project);
  const held = options.to === undefined ? heldChanges(id, directory, query.paths, policy) : [];
  query.heldMs = newestOf(held);
  const ownVersions = redactedChanges(id).flatMap(({ path, own }) => (own && !policy.isHidden(path) ? path : []));
  if (ownVersions.length)
    notify(
      "the sandbox reads its own versions of these secret files, which you never get; `vibebox undo -- PATH` drops one:",
      truncateList(ownVersions, MAX_NAMED),
    );
  const result = await History.use(id, notify, async (history) => {
    const hooksPath = hooksPathOf(directory);
    const { checkpoint, to, comparison } = await findCheckpoint(history, query);
    const { changes, nowExcluded, excludedChanges, otherVersionControl } = comparison;
    if (readJournal(history.id)) notify("an undo was interrupted; `vibebox undo` completes it");
    if (otherVersionControl.length)
      notify(
        'these paths belong to version control, so their changes are shown only if you name them after "--":',
        truncateList(otherVersionControl, MAX_NAMED),
      );
    const kept = changes.some(({ isKept }) => isKept) ? new KeptVersions(history.id, directory, 0) : undefined;
    const { shown, others } = await storeForPatch(history.store, kept, changes);
    const view = await readingCheckpoint(
      history,
      checkpoint,
      diffView(history.store, shown, { hooksPath, withPatch: !statOnly }),
    );
    // A folder gets no line of its own if a file in it has one.
    const listed = new Set(describe(changes).map((file) => file.path));
    view.files = view.files.filter((file) => listed.has(file.path));
    const statusNow = (relative: string): FileChange["status"] =>
      tryLstat(path.join(directory, relative)) ? "modified" : "deleted";
    const uncompared = [
      ...describe(others).map((file) => ({ path: file.path, status: file.status })),
      ...comparison.unkept.map((relative) => ({ path: relative, status: statusNow(relative) })),
      ...nowExcluded.map((relative) => ({ path: relative, status: "modified" as const })),
      ...excludedChanges,
      ...unrecoverablePaths(comparison).map((relative) => ({ path: relative, status: "deleted" as const })),
    ];
    const { files, patch } = finishDiff(notify, view, uncompared);
    const differences = await heldDifferences(history, directory, { checkpoint, to }, held);
    // Without `to`, `held` has been chosen already.
    const shownHeld = to ? differences.filter(heldFilter(query.paths, policy)) : differences;
    const ofHeld = finishDiff(notify, await heldView(history.store, shownHeld, !statOnly), []);
    return {
      checkpoint: checkpoint ? publicCheckpoint(checkpoint) : null,
      files: [
        ...withAuthors(files, comparison.authors),
        ...ofHeld.files.map((file) => ({ ...file, changedBy: "guest" as const })),
      ],
      patch: patch + ofHeld.patch,
    };
  });
  // Loaded lazily, since that needs the config's parser.
  const copies = (): typeof import("../copies/held.ts") => require("../copies/held.js");
  return project.copy ? { ...result, files: await copies().markHeld(project, result.files) } : result;
}
