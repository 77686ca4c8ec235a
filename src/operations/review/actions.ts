// The review page's actions. Each is planned by the operation of its command, shown, and run only if that plan still holds.
import type { ProjectContext } from "../../project/find.ts";
import type { ApplyResult, UndoResult, UpdateResult } from "../../support/api.ts";
import { digest } from "../../support/digest.ts";
import { VibeboxError } from "../../support/errors.ts";
import type { Action, Preview } from "../../support/review-api.ts";
import { plural, shellWord } from "../../support/text.ts";
import { describe } from "../../tree/diff.ts";
import type { Difference } from "../../tree/snapshot.ts";
import { prepareAccept } from "../accept.ts";
import { ProjectJobs } from "../jobs.ts";
import { allowHosts } from "../network.ts";
import { prepareUndo } from "../undo.ts";

export interface PlannedAction extends Omit<Preview, "ticket"> {
  /** Returns what to tell the user. Absent if it cannot run. */
  run?(): Promise<string[]>;
}

const CHANGED = new VibeboxError(
  "conflict",
  "nothing was changed, since the files have changed after they were shown",
  "Look at them again.",
);

const commandLine = ({ copy }: ProjectContext, name: string, words: string[], paths: string[] = []): string =>
  ["vibebox", name, ...(copy ? ["--fork", copy.name] : []), ...words, ...(paths.length ? ["--", ...paths] : [])]
    .map(shellWord)
    .join(" ");

const reasonsOf = (list: { path: string; reason: string }[]): string[] =>
  list.map(({ path, reason }) => `${path}: ${reason}`);

const leftNotes = (list: UndoResult["notRestored"]): string[] =>
  reasonsOf(list).map((line) => `Left as it is: ${line}`);

async function planUndo(
  project: ProjectContext,
  { from: name, to, guest, paths }: Action & { kind: "undo" },
): Promise<PlannedAction> {
  const options = { name, to, guest, paths };
  const { files, notRestored, hasWork, stamp, movedGuestHead } = await prepareUndo(project, options);
  const run = async (): Promise<string[]> => {
    const notices: string[] = [];
    const again = await prepareUndo({ ...project, notify: (line) => void notices.push(line) }, options);
    if (again.stamp !== stamp) throw CHANGED;
    const result = await again.run();
    const safety = result.safety
      ? ` Checkpoint ${result.safety.id} has the project's files as they were just before.`
      : "";
    return [
      `${result.failed ? "Undid only a part." : "Undone."}${safety}`,
      ...notices,
      ...leftNotes(result.notRestored),
    ];
  };
  return {
    command: commandLine(
      project,
      "undo",
      [...(name ? [name] : []), ...(to ? ["--to", to] : []), ...(guest ? ["--guest"] : [])],
      paths,
    ),
    ...{ files, conflicts: [], run: hasWork ? run : undefined },
    notes: [
      ...leftNotes(notRestored),
      ...(movedGuestHead ? ["The sandbox's git keeps its commits, so a push would still send them."] : []),
    ],
  };
}

async function planAccept(project: ProjectContext, paths: string[]): Promise<PlannedAction> {
  const { files, patch, conflicts, hasRepository, run } = await prepareAccept(project, { paths });
  return {
    ...{ command: commandLine(project, "accept", [], paths), files, patch, conflicts },
    notes: [
      "Your own tools run such files without asking, outside the sandbox.",
      ...(hasRepository ? ["An accepted .git is yours, so the sandbox no longer sees it."] : []),
    ],
    run: files.length ? async () => ["Accepted.", ...reasonsOf((await run()).notWritten)] : undefined,
  };
}

class Planned extends Error {}

async function planMerge(project: ProjectContext, kind: "apply" | "update"): Promise<PlannedAction> {
  const { copy } = project;
  if (!copy) throw new VibeboxError("usage", `only a fork or a job can be ${kind === "apply" ? "applied" : "updated"}`);
  const jobs = new ProjectJobs(project);
  let [steps, conflicts]: [Difference[], string[]] = [[], []];
  await jobs[kind](copy.id, {}, undefined, (...plan) => {
    [steps, conflicts] = plan;
    throw new Planned();
  }).catch((error: unknown) => (error instanceof Planned ? undefined : Promise.reject(error)));
  const run = async (): Promise<string[]> => {
    const result: UpdateResult & Partial<ApplyResult> = await jobs[kind](copy.id, {}, undefined, (...plan) => {
      if (digest(plan) !== digest([steps, conflicts])) throw CHANGED;
    });
    const left = [...result.skipped, ...(result.ignored ?? [])];
    return [
      `${kind === "apply" ? "Applied" : "Brought in"} ${plural(result.files.length, "change")}.`,
      ...(result.held?.length ? [`Still held, until you accept them: ${result.held.join(", ")}`] : []),
      ...(left.length ? [`Left out: ${left.join(", ")}`] : []),
    ];
  };
  const command = `vibebox job ${kind} ${shellWord(copy.name)}`;
  return {
    ...{ command, files: describe(steps), conflicts, run: steps.length && !conflicts.length ? run : undefined },
    notes: conflicts.length ? [`To mark the conflicts in the files, run \`${command} --markers\`.`] : [],
  };
}

const planAllow = (project: ProjectContext, entry: string): PlannedAction => ({
  ...{ command: `vibebox network allow ${shellWord(entry)}`, files: [], conflicts: [] },
  notes: [
    "This project's sandbox, its forks and its new jobs may then make such requests, and can send your code with them.",
  ],
  async run() {
    const { entries, stillRefused } = await allowHosts({ ...project, copy: undefined }, [entry], () => {});
    return stillRefused.length ? stillRefused : [`Allowed ${entries.join(", ")}.`];
  },
});

export async function planAction(project: ProjectContext, action: Action): Promise<PlannedAction> {
  switch (action.kind) {
    case "undo":
      return planUndo(project, action);
    case "accept":
      return planAccept(project, action.paths);
    case "allow":
      return planAllow(project, action.entry);
    default:
      return planMerge(project, action.kind);
  }
}
