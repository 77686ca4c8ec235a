import { capture } from "../checkpoints/capture.ts";
import { type Difference, describe, differences } from "../checkpoints/compare.ts";
import { History } from "../checkpoints/history.ts";
import type { JobEvent, JobResult } from "../support/api.ts";
import type { JobFolder } from "./store.ts";

/** What the job has changed in its copy so far, and what it has made that checkpoints leave out. */
export async function workOf(
  { objects }: History,
  job: JobFolder,
): Promise<{ changes: Difference[]; leftOut: string[] }> {
  const { base, directory } = job.spec;
  const [before, now] = [await objects.read(base), await objects.read(await capture(objects, directory, job.id))];
  return {
    changes: differences(before, now),
    leftOut: [...now.leftOut.keys()].filter((name) => !before.leftOut.has(name)),
  };
}

/** Adds the log's last line. Call with the job's lock held. */
export async function recordResult(
  job: JobFolder,
  outcome: Pick<JobResult, "status"> & Partial<JobResult>,
): Promise<void> {
  const events = job.events().next<JobEvent>();
  const started = events.find(({ type }) => type === "started")?.time;
  const ended = outcome.status === "interrupted" ? Date.parse(events.at(-1)?.time ?? "") : Date.now();
  const changed = await History.use(job.projectId, async (history) => (await workOf(history, job)).changes).catch(
    () => [],
  );
  const filesChanged = describe(changed).map(({ path }) => path);
  job.add({
    type: "result",
    exitCode: null,
    check: null,
    error: null,
    filesChanged,
    durationMs: started ? ended - Date.parse(started) : 0,
    ...outcome,
  });
}
