// Lists the changes that the review page shows, and reads one file's at a time. No agent's turn waits for any of this.

import { readIndex } from "../../checkpoints/index-file.ts";
import { storeForPatch } from "../../checkpoints/kept/patch.ts";
import { KeptVersions } from "../../checkpoints/kept/snapshots.ts";
import { readReceipts } from "../../checkpoints/receipts.ts";
import { publicCheckpoint } from "../../checkpoints/records.ts";
import { findCheckpoint } from "../../checkpoints/search.ts";
import { View } from "../../checkpoints/views.ts";
import { shownChanges } from "../../copies/changes.ts";
import { Copy } from "../../copies/copy.ts";
import { markHeld } from "../../copies/held.ts";
import { hasNewUpstream, recordRebase } from "../../copies/rebase.ts";
import { excludedWork, workOf } from "../../copies/work.ts";
import { gitBytes } from "../../host/git.ts";
import { ownerOf } from "../../jobs/owner.ts";
import type { ProjectContext } from "../../project/find.ts";
import { ensureSandboxId, ensureSession, treeOf } from "../../project/session.ts";
import type { FileChange } from "../../support/api.ts";
import { VibeboxError } from "../../support/errors.ts";
import { selfAndParents } from "../../support/paths.ts";
import type { ChangedFile, Changes, Patch, Range } from "../../support/review-api.ts";
import { areRenamesSlowToFind, describe, findRenames } from "../../tree/diff.ts";
import { changedMsOf } from "../../tree/overlay-entries.ts";
import { type Difference, gitMode } from "../../tree/snapshot.ts";
import { blobId, type ObjectStore } from "../../tree/store.ts";
import { queryOf, withAuthors } from "../checkpoints.ts";
import { heldChanges, heldDifferences, newestOf, splitHeld } from "../held.ts";

const MAX_SHOWN_BYTES = 20e6;
const EMPTY = blobId(Buffer.alloc(0));
const MODES: Record<string, string> = { "100644": "an ordinary file", "100755": "executable", "120000": "a symlink" };

function noteOf({ from, to }: Difference): string | undefined {
  const [before, after] = [from, to].map((entry) => entry?.blob && gitMode(entry));
  return after && after !== (before || "100644") ? `${before ? "now " : ""}${MODES[after]}` : undefined;
}

/** A rename is one entry, under its new path. */
async function filesOf(store: ObjectStore, changes: Difference[], lacksRenames = false): Promise<ChangedFile[]> {
  const byPath = new Map(changes.map((change) => [change.path, change]));
  const renames = await findRenames(store, lacksRenames ? [] : changes);
  return describe(changes).flatMap((file) => {
    const { renamedFrom, renamedTo } = renames.get(file.path) ?? {};
    const change = { path: file.path, from: byPath.get(renamedFrom ?? file.path)?.from, to: byPath.get(file.path)?.to };
    if (renamedTo !== undefined) return [];
    return {
      ...file,
      renamedFrom,
      before: change.from?.blob || undefined,
      after: change.to?.blob || undefined,
      note: noteOf(change),
    };
  });
}

const uncompared = (path: string, status: FileChange["status"] = "modified"): ChangedFile => ({
  path,
  status,
  runsOnHost: false,
});

/** A repository, and a file that is too large to store, are listed with nothing to compare. */
async function heldFilesOf(store: ObjectStore, changes: Difference[], stillHeld: Set<string>): Promise<ChangedFile[]> {
  const { stored, others } = splitHeld(changes);
  const files = [...(await filesOf(store, stored)), ...others.map(({ path, status }) => uncompared(path, status))];
  const byPath = new Map(files.map((file) => [file.path, file]));
  return [...byPath.values()].map((file) => {
    const held = selfAndParents(file.path).some((part) => stillHeld.has(part));
    return { ...file, held, isInOverlay: true, changedBy: "guest", note: held ? file.note : "no longer held" };
  });
}

export class Viewer {
  private readonly views = new Map<string, View>();

  /** With `isQuick`, renames are left out if they would hold up the first file. */
  changes(project: ProjectContext, range: Range, isQuick: boolean): Promise<Changes> {
    return range === "work" ? this.workOf(project, isQuick) : this.sinceCheckpoint(project, range, isQuick);
  }

  async patch(project: ProjectContext, range: Range, before = EMPTY, after = EMPTY): Promise<Patch> {
    const { store } = this.viewOf(project, range);
    if (before === EMPTY || after === EMPTY) await store.git(["hash-object", "-w", "--stdin"], "");
    if (await this.isTooLarge(store, before, after)) return { kind: "too-large" };
    const text = (
      await gitBytes(["diff", "--no-color", "--no-ext-diff", "-U4", before, after], store.options)
    ).toString();
    const start = text.search(/^@@ /m);
    return start < 0 && /^Binary files/m.test(text)
      ? { kind: "binary" }
      : { kind: "text", hunks: start < 0 ? "" : text.slice(start) };
  }

  async contents(project: ProjectContext, range: Range, blob: string): Promise<Buffer> {
    const { store } = this.viewOf(project, range);
    if (await this.isTooLarge(store, blob))
      throw new VibeboxError("too_large", `this file is larger than ${MAX_SHOWN_BYTES / 1e6} MB`);
    return gitBytes(["cat-file", "blob", blob], store.options);
  }

  close(): void {
    for (const view of this.views.values()) view.close();
  }

  private async isTooLarge(store: ObjectStore, ...blobs: string[]): Promise<boolean> {
    const sizes = await store.git(["cat-file", "--batch-check=%(objectsize)"], blobs.join("\n"));
    return sizes.split("\n").some((size) => Number(size) > MAX_SHOWN_BYTES);
  }

  /** A copy's work is in the project's store, and its turns are in its own. */
  private viewOf(project: ProjectContext, range: Range): View {
    const id = range === "work" ? ensureSession(project) : ensureSandboxId(project);
    const view = this.views.get(id) ?? View.open(id);
    this.views.set(id, view);
    return view;
  }

  private async workOf(context: ProjectContext, isQuick: boolean): Promise<Changes> {
    if (!context.copy) throw new VibeboxError("usage", "only a fork or a job has work of its own");
    const project = { ...context, copy: undefined };
    const owner = ownerOf(new Copy(context.copy.projectId, context.copy.id));
    // The one step that takes a lock, once for each rebase: without it, the user's own commits would be listed.
    if (await hasNewUpstream(project, owner)) await recordRebase(project, owner);
    const listed = await this.viewOf(context, "work").use(
      project.notify,
      ["project", owner.copy.id],
      async (history) => {
        const work = await workOf(history.store, owner.copy, false);
        const changes = await shownChanges(history, project.directory, owner, work);
        const lacksRenames = isQuick && areRenamesSlowToFind(changes);
        const excluded = (await excludedWork(owner.copy, work)).map((path) => uncompared(path));
        return { lacksRenames, files: [...(await filesOf(history.store, changes, lacksRenames)), ...excluded] };
      },
    );
    return { ...listed, files: await markHeld(project, listed.files) };
  }

  private async sinceCheckpoint(project: ProjectContext, range: number | "run", isQuick: boolean): Promise<Changes> {
    const [id, directory] = [ensureSandboxId(project), treeOf(project)];
    const { checkpoints } = readIndex(id);
    if (!checkpoints.length) return { files: [] };
    const turn = checkpoints.find((one) => one.id === range);
    const receipt = turn && readReceipts(id).find(({ checkpoint }) => checkpoint === range);
    const to = turn?.end && receipt?.ended ? `${range}.end` : undefined;
    const query = await queryOf(project, { name: range === "run" ? undefined : String(range), to }, () => true);
    const allHeld = heldChanges(id, directory);
    const held = allHeld.filter((entry) => !to && (!turn || changedMsOf(entry) >= Date.parse(turn.time)));
    return this.viewOf(project, range).use(project.notify, to ? [] : ["project"], async (history) => {
      const { store } = history;
      const match = await findCheckpoint(history, { ...query, heldMs: newestOf(held), wholeRun: true });
      const { checkpoint, comparison } = match;
      const { changes, nowExcluded, excludedChanges, unkept, authors } = comparison;
      const kept = changes.some(({ isKept }) => isKept) ? new KeptVersions(id, directory, 0) : undefined;
      const { shown, others } = await storeForPatch(store, kept, changes);
      const rest = [
        ...[...describe(others), ...excludedChanges].map(({ path, status }) => uncompared(path, status)),
        ...[...nowExcluded, ...unkept].map((path) => uncompared(path)),
      ];
      const lacksRenames = isQuick && areRenamesSlowToFind(shown);
      const files = withAuthors([...(await filesOf(store, shown, lacksRenames)), ...rest], authors);
      const ofHeld = await heldFilesOf(
        store,
        await heldDifferences(history, directory, match, held),
        new Set(allHeld.map(({ path }) => path)),
      );
      return {
        from: checkpoint && publicCheckpoint(checkpoint),
        to,
        lacksRenames,
        files: [...(project.copy ? await markHeld(project, files) : files), ...ofHeld],
      };
    });
  }
}
