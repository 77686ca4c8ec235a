// The operations on a project's jobs. A job is unattended work in a private copy of the project.
import { History } from "../checkpoints/history.ts";
import { applyWork } from "../jobs/apply.ts";
import { commitToBranch } from "../jobs/branch.ts";
import { discardJob, expiredDiscards } from "../jobs/discard.ts";
import { schedule } from "../jobs/queue.ts";
import { JobFolder } from "../jobs/store.ts";
import { excludedWork, isInVersionControlStore, openCopy, workOf } from "../jobs/work.ts";
import { AGENT_NAMES } from "../policy/agents.ts";
import { isOverLimit } from "../policy/limits.ts";
import { loadPlan } from "../project/facts.ts";
import type { ProjectContext } from "../project/find.ts";
import { hooksPathOf } from "../project/head.ts";
import type { JobSpec } from "../store/job-records.ts";
import { findId } from "../store/sessions.ts";
import { type Attached, attachTo } from "../supervisor/attach.ts";
import type { Listener } from "../supervisor/client.ts";
import type {
  ApplyOptions,
  ApplyResult,
  Diff,
  FileChange,
  Job,
  JobEvent,
  JobOptions,
  JobResult,
  Jobs,
} from "../support/api.ts";
import { isDiskFull, VibeboxError } from "../support/errors.ts";
import { removeTree } from "../support/files.ts";
import { quote } from "../support/text.ts";
import { pause } from "../support/time.ts";
import { describe, diffView } from "../tree/diff.ts";
import { ProtectedPathFinder } from "../workspace/protected-paths.ts";
import { ensureSession, finishDiff } from "./checkpoints.ts";
import { createJob } from "./create-job.ts";

const POLL_MS = 150;
const POLLS_PER_SCHEDULE = 7;
const MAX_RETRIES = 100;
const MAX_PROMPT_BYTES = 100_000;

const usage = (message: string, hint?: string): VibeboxError => new VibeboxError("usage", message, hint);

function taskOf({ command, agent, prompt }: JobOptions): JobSpec["task"] {
  if (!agent && command?.length === 1 && /^[^/]*\s/.test(command[0] ?? ""))
    throw usage(
      `${quote(command[0] ?? "")} is not the name of a command`,
      `For a prompt, add --agent, as in \`vibebox job run --agent ${AGENT_NAMES[0]} "…"\`. For a command, leave the quotes out.`,
    );
  if (agent === undefined && prompt === undefined && command?.length) return { command: [...command] };
  if (!agent || !prompt || command)
    throw usage(`a job takes either a command, or an agent (${AGENT_NAMES.join(", ")}) and a prompt`);
  if (Buffer.byteLength(prompt) > MAX_PROMPT_BYTES)
    throw usage(
      `a prompt may contain at most ${MAX_PROMPT_BYTES} bytes`,
      "Put the rest in a file, and name the file in the prompt.",
    );
  return { agent, prompt };
}

export class ProjectJobs implements Jobs {
  private readonly project: ProjectContext;

  constructor(project: ProjectContext) {
    this.project = project;
  }

  async run(options: JobOptions): Promise<Job> {
    const { name = null, check = null, retries = 0, timeoutMs = null } = options;
    if (name !== null && !/^\w[\w.-]{0,63}$/.test(name))
      throw usage(`${quote(name)} is not a valid job name`, 'Use up to 64 letters, digits, ".", "_" and "-".');
    if (!Number.isInteger(retries) || retries < 0 || retries > MAX_RETRIES)
      throw usage(`retries must be a whole number from 0 to ${MAX_RETRIES}`);
    if (retries && check === null)
      throw usage(
        "retries need a check, since a job is retried only when its check fails",
        "Add a check, or remove the retries.",
      );
    if (timeoutMs !== null && !(timeoutMs > 0)) throw usage("a timeout must be more than zero");
    return createJob(this.project, {
      name,
      task: taskOf(options),
      folder: this.project.folder,
      check,
      retries,
      timeoutMs,
    });
  }

  async list(): Promise<Job[]> {
    return (await this.all(false)).map((job) => job.describe());
  }

  async get(job: string): Promise<Job> {
    return (await this.find(job)).describe();
  }

  async *events(
    reference: string,
    { follow = true, signal }: { follow?: boolean; signal?: AbortSignal } = {},
  ): AsyncGenerator<JobEvent> {
    const job = await this.find(reference, follow);
    const reader = job.events();
    for (let round = 1; ; round++) {
      for (const event of reader.next<JobEvent>()) {
        yield event;
        if (event.type === "result") return;
      }
      if (!follow) return;
      await pause(POLL_MS);
      if (signal?.aborted) throw new VibeboxError("aborted", "the wait was aborted");
      if (round % POLLS_PER_SCHEDULE === 0) await this.find(job.id, true);
    }
  }

  async wait(job: string, { signal }: { signal?: AbortSignal } = {}): Promise<JobResult> {
    const { id } = await this.find(job);
    for await (const _ of this.events(id, { signal }));
    return (await this.get(id)).result as JobResult;
  }

  async pause(job: string): Promise<void> {
    (await this.findUnfinished(job)).setFlag("pause");
  }

  async resume(job: string): Promise<void> {
    (await this.findUnfinished(job)).setFlag("pause", false);
    await this.all(true);
  }

  async cancel(reference: string): Promise<void> {
    const job = await this.find(reference);
    if (job.progress().result) return;
    job.setFlag("cancel");
    await this.wait(job.id);
  }

  async retry(reference: string, instruction?: string): Promise<Job> {
    const earlier = await this.findFinished(reference);
    const { task, ...spec } = earlier.spec;
    if (spec.isRebuilt)
      throw new VibeboxError(
        "record_corrupt",
        `job ${earlier.id} cannot be retried, since its task was lost when its record was damaged`,
        "Apply its work, and start a new job.",
      );
    if (instruction && "command" in task) throw usage("only an agent's job can take a further instruction");
    const further =
      instruction &&
      "agent" in task &&
      taskOf({
        ...task,
        prompt: `${task.prompt}\n\nYour work so far is in the folder. Further instruction:\n${instruction}`,
      });
    const conversation = earlier.conversation();
    // A job that never started has not passed its own instruction on, so that instruction is still due.
    const resume = conversation
      ? { conversation, prompt: instruction || "Continue the task from where you stopped." }
      : spec.resume && { ...spec.resume, prompt: [spec.resume.prompt, instruction].filter(Boolean).join("\n\n") };
    return createJob(this.project, { ...spec, task: further || task, resume }, earlier);
  }

  async diff(reference: string, { statOnly = false } = {}): Promise<Pick<Diff, "files" | "patch">> {
    const job = await this.find(reference);
    const { directory, notify } = this.project;
    return History.use(job.projectId, notify, async ({ store }) => {
      const hooksPath = hooksPathOf(directory);
      const work = await workOf(store, job);
      const { before, now } = work;
      const isLarge = (name: string): boolean => [before, now].some(({ leftOut }) => isOverLimit(leftOut.get(name)));
      const [existedBefore, existsNow] = [before, now].map(
        (side) => (name: string) => side.leftOut.has(name) || side.entries.has(name),
      );
      const large = [...before.leftOut.keys(), ...now.leftOut.keys()].some(isLarge)
        ? await excludedWork(job, work)
        : [];
      const uncompared = large.filter(isLarge).map((name): Pick<FileChange, "path" | "status"> => {
        return { path: name, status: !existedBefore?.(name) ? "added" : existsNow?.(name) ? "modified" : "deleted" };
      });
      return finishDiff(
        this.project,
        await diffView(store, work.changes, { hooksPath, withPatch: !statOnly }),
        uncompared,
      );
    });
  }

  async apply(
    reference: string,
    { markers = false, branch }: ApplyOptions = {},
    onWrite = (): void => {},
  ): Promise<ApplyResult> {
    const job = await this.findFinished(reference);
    const { directory, notify } = this.project;
    const { isProtected } = await ProtectedPathFinder.policyOf(await loadPlan(this.project));
    return History.use(job.projectId, notify, async (history) => {
      const work = await workOf(history.store, job);
      const isSkipped = (relative: string): boolean => isProtected(relative) || isInVersionControlStore(work, relative);
      const skipped = [
        ...work.changes.map((change) => change.path).filter(isSkipped),
        ...(await excludedWork(job, work)),
      ];
      if (branch === undefined) {
        const { steps, conflicts } = await applyWork(history, { directory, job, work, markers, isSkipped, onWrite });
        return { files: describe(steps), conflicts, skipped };
      }
      const changes = work.changes.filter((change) => !isSkipped(change.path));
      const { committed, notCommittable } = await commitToBranch(history.store, directory, branch, job, changes);
      if (committed.length === work.changes.filter(({ from, to }) => from?.blob || to?.blob).length)
        job.recordBranched(work.commit);
      return { files: describe(committed), conflicts: [], skipped: [...skipped, ...notCommittable] };
    });
  }

  async discard(reference: string): Promise<void> {
    await discardJob(this.project, await this.find(reference));
  }

  /** Attaches to the job's VM, for a shell. If the job has finished, its VM starts again. */
  async attach(reference: string, listener: Listener): Promise<Attached> {
    const job = await this.find(reference);
    const { status } = job.progress();
    if (status === "queued" || status === "paused")
      throw new VibeboxError(
        "busy",
        `job ${job.id} is ${status}`,
        status === "paused" ? "Resume it first." : "Wait for the job to start.",
      );
    return attachTo(job.id, { directory: openCopy(job), configPath: "" }, listener);
  }

  private async all(start: boolean): Promise<JobFolder[]> {
    // Record the project's current location, so that `prune` keeps a project that has moved.
    const id = findId(this.project.directory) && ensureSession(this.project);
    if (!id) return [];
    for (const folder of expiredDiscards(id)) removeTree(folder);
    await schedule(id, start, this.project.notify).catch((error: unknown) => {
      // Listing and discarding jobs must work on a full disk, since that is how a user frees space.
      if (start || !isDiskFull(error)) throw error;
    });
    return JobFolder.all(id);
  }

  /** Finds the newest job with this name, or else the only job whose id starts with `reference`. */
  private async find(reference: string, start = false): Promise<JobFolder> {
    const jobs = await this.all(start);
    const byId = reference ? jobs.filter(({ id }) => id.startsWith(reference)) : [];
    const job = jobs.findLast(({ spec }) => spec.name === reference) ?? (byId.length === 1 ? byId[0] : undefined);
    if (job) return job;
    throw new VibeboxError(
      "not_found",
      byId.length ? `more than one job starts with ${quote(reference)}` : `there is no job ${quote(reference)}`,
      "`vibebox job list` lists them.",
    );
  }

  private async findUnfinished(reference: string): Promise<JobFolder> {
    const job = await this.find(reference);
    if (job.progress().result)
      throw new VibeboxError(
        "conflict",
        `job ${job.id} has already finished`,
        "`vibebox job retry` continues from its work.",
      );
    return job;
  }

  private async findFinished(reference: string): Promise<JobFolder> {
    const job = await this.find(reference);
    if (!job.progress().result)
      throw new VibeboxError("busy", `job ${job.id} is ${job.progress().status}`, "Wait for it, or cancel it.");
    return job;
  }
}
