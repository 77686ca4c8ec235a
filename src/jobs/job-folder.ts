// A job on disk: a copy, with a task, a state and a log of events.
import * as z from "zod/mini";
import { RECEIPT, type Receipt } from "../checkpoints/receipts.ts";
import { Copy, copiesOf } from "../copies/copy.ts";
import { appendLine, LineReader } from "../store/lines.ts";
import { readRecordIfIntact, readRecordOrBackup, writeRecord, writeRecordWithBackup } from "../store/records.ts";
import type { Job, JobEvent, JobResult } from "../support/api.ts";
import { unlessMissing } from "../support/errors.ts";
import { entryAt } from "../support/files.ts";
import { CONVERSATION, type Conversation, JOB_RESULT, type JobSpec, SPEC, TRANSITION } from "./records.ts";
import { type JobState, publicStatus, type Request, stateAfter, type Transition } from "./state.ts";

/** There may be many of these, and losing the last ones does no harm, so they are not flushed to the disk. */
const UNFLUSHED: JobEvent["type"][] = ["output", "message", "tool"];

const SPEC_NAME = "job.json";
const CLUSTER_RECEIPTS_NAME = "turns.json";
const EVENTS_NAME = "events.jsonl";
/** The state is stored as its transitions. An append needs no lock, and works on a disk with no room for a new file. */
const STATE_NAME = "state.jsonl";

type WithoutTime<Event> = Event extends unknown ? Omit<Event, "time"> : never;

export type NewEvent = WithoutTime<JobEvent>;

/** Only the process that holds the job's lock adds events: first the creator, then the runner. */
export class JobFolder extends Copy {
  /** Whether a copy whose own record is lost was a job's. */
  hasJobFiles(): boolean {
    return [SPEC_NAME, EVENTS_NAME, STATE_NAME].some((name) => entryAt(this.file(name)));
  }

  readSpec(): JobSpec | undefined {
    return readRecordOrBackup(this.file(SPEC_NAME), z.object({ spec: SPEC }))?.spec;
  }

  get spec(): JobSpec {
    const spec = this.readSpec();
    if (!spec) throw this.discardedError();
    return spec;
  }

  writeSpec(spec: JobSpec): void {
    writeRecordWithBackup(this.file(SPEC_NAME), { spec });
  }

  /** The receipts that came with the result of a job on a cluster. */
  clusterReceipts(): Receipt[] {
    return readRecordIfIntact(this.file(CLUSTER_RECEIPTS_NAME), z.object({ turns: z.array(RECEIPT) }))?.turns ?? [];
  }

  writeClusterReceipts(turns: Receipt[]): void {
    writeRecord(this.file(CLUSTER_RECEIPTS_NAME), { turns });
  }

  queue(spec: JobSpec): void {
    this.writeSpec(spec);
    this.advance({ type: "queue" });
    this.add({ type: "queued" });
  }

  state(): JobState {
    const lines = new LineReader(this.file(STATE_NAME)).next();
    return stateAfter(lines.filter((line): line is Transition => TRANSITION.safeParse(line).success));
  }

  /** Undefined until the job has finished. */
  result(): JobResult | undefined {
    const state = this.state();
    return state.name === "finished" ? state.result : undefined;
  }

  /** Does nothing to a job that has been discarded. */
  request(type: Request): void {
    unlessMissing(() => appendLine(this.file(STATE_NAME), { type }, { create: false }));
  }

  /** Call with the job's lock held. */
  advance(transition: Transition): void {
    appendLine(this.file(STATE_NAME), transition);
  }

  /** The result is the log's last event too, so either file can repair the other. */
  finish(result: JobResult): void {
    this.advance({ type: "finish", result });
    this.add({ type: "result", ...result });
  }

  events(): LineReader {
    return new LineReader(this.file(EVENTS_NAME));
  }

  /** The result that the log ends with, if it does. */
  loggedResult(): JobResult | undefined {
    const last = this.events().last<JobEvent>();
    return last?.type === "result" ? JOB_RESULT.safeParse(last).data : undefined;
  }

  add(event: NewEvent & { time?: string }): void {
    appendLine(
      this.file(EVENTS_NAME),
      { time: new Date().toISOString(), ...event },
      { flush: !UNFLUSHED.includes(event.type) },
    );
  }

  /** The conversation that the job's agent had. */
  conversation(): Conversation | undefined {
    return readRecordIfIntact(this.file("conversation.json"), CONVERSATION);
  }

  recordConversation(conversation: Conversation): void {
    writeRecord(this.file("conversation.json"), conversation, { flush: false });
  }

  describe(): Job {
    const [{ name, created }, { task, check, cluster }, state] = [this.record, this.spec, this.state()];
    const result = state.name === "finished" ? state.result : null;
    return {
      id: this.id,
      name,
      status: publicStatus(state),
      created,
      ...task,
      ...(cluster && { on: cluster.name }),
      check,
      result,
    };
  }
}

/** Undefined for a fork. */
export const asJob = (copy: Copy): JobFolder | undefined =>
  copy.readRecord()?.kind === "fork" ? undefined : new JobFolder(copy.projectId, copy.id);

/** The oldest first. */
export const jobsOf = (projectId: string): JobFolder[] =>
  copiesOf(projectId, "job").map(({ id }) => new JobFolder(projectId, id));
