// How the host talks to a job's pod: a link over one exec, with requests as on the control socket. The pod's answers are
// untrusted, so each has a schema and a bound.
import * as z from "zod/mini";
import { RECEIPT } from "../../checkpoints/receipts.ts";
import type { Plan } from "../../config/plan.ts";
import type { ClusterApi } from "../../kubernetes/api.ts";
import type { Channel } from "../../link/channel.ts";
import { Link } from "../../link/link.ts";
import { MAX_CONTROL_PAYLOAD, resultOf } from "../../supervisor/protocol.ts";
import { VibeboxError } from "../../support/errors.ts";
import { POD } from "../../support/pod.ts";
import type { Registries } from "../../support/registries.ts";
import { within } from "../../support/time.ts";
import type { JobSpec } from "../records.ts";
import { JOB_RESULT } from "../records.ts";

/** Increment for any change to these requests, or to the plan, that an older image would misread. */
export const POD_PROTOCOL = 1;
export const RESULT_KEPT_HOURS = 24;
/** A connection that is silent for this long is taken for dead, as after the host has slept. */
export const ANSWER_TIMEOUT_MS = 15_000;

export interface Upload {
  projectId: string;
  id: string;
  spec: Pick<JobSpec, "task" | "folder" | "check" | "retries" | "timeoutMs"> & { name: string | null };
  plan: Plan;
  registries: Registries;
  certificates: string[];
}

export interface Poll {
  /** How many of the pod's events the host has. */
  from: number;
  pause: boolean;
  cancel: boolean;
}

/** Each request's argument. */
export interface PodRequests {
  hello: null;
  /** Its channel carries the project, as a gzipped tar. The job starts only if that arrives whole. */
  upload: Upload;
  /** Answers when there is a new event, or after a moment. */
  poll: Poll;
  /** Its channel carries the job's changes so far. See changes.ts. */
  changes: null;
  /** Its channel becomes a connection to the supervisor of the job's VM. */
  attach: null;
}

const time = z.iso.datetime();
const text = z.string();

export const EVENT = z.union([
  z.object({ time, type: z.literal("output"), stream: z.enum(["stdout", "stderr"]), text }),
  z.object({ time, type: z.enum(["notice", "message"]), text }),
  z.object({ time, type: z.literal("tool"), name: text, input: text }),
  z.object({ time, type: z.literal("attempt"), attempt: z.int() }),
  z.object({ time, type: z.literal("check"), passed: z.boolean(), exitCode: z.int() }),
  z.object({ time, type: z.enum(["paused", "resumed"]) }),
]);

export const HELLO = z.object({ protocol: z.number(), version: text, hasJob: z.boolean() });

/** The result comes once the host has every event, and the receipts come with it. The host lists the changed files itself. */
export const POLLED = z.object({
  events: z.array(EVENT),
  result: z.optional(z.omit(JOB_RESULT, { filesChanged: true })),
  turns: z.optional(z.array(RECEIPT)),
});

/** The pod has sent something that no real runner sends, so there is no point in trying again. */
export class MalformedError extends VibeboxError {
  constructor(what: string) {
    super("guest_failed", `the job's pod sent ${what}, so its work is not taken`);
  }
}

export class PodClient {
  private readonly link: Link;

  static async connect(api: ClusterApi, pod: string): Promise<PodClient> {
    // The program in a new pod needs a moment before it listens.
    const stream = await api.exec(pod, ["socat", "-b65536", "-", `UNIX-CONNECT:${POD.socket},retry=200,interval=0.05`]);
    return new PodClient(new Link(stream, "caller", MAX_CONTROL_PAYLOAD));
  }

  private constructor(link: Link) {
    this.link = link;
  }

  open<Name extends keyof PodRequests>(name: Name, argument: PodRequests[Name]): Channel {
    return this.link.open([name, JSON.stringify(argument)]);
  }

  async request<Name extends "hello" | "poll", T>(
    name: Name,
    argument: PodRequests[Name],
    schema: z.ZodMiniType<T>,
  ): Promise<T> {
    const { data } = schema.safeParse(
      await within(ANSWER_TIMEOUT_MS, "the pod's answer", resultOf(this.open(name, argument))),
    );
    if (data === undefined) throw new MalformedError(`an answer to "${name}" that is not valid`);
    return data;
  }

  close(): void {
    this.link.destroy();
  }
}
