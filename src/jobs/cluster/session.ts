// One attempt to take a cluster's job to its result. It goes on from wherever an earlier attempt stopped, so it may be
// repeated after any failure, and the job never runs twice.
import type { Plan } from "../../config/plan.ts";
import type { ClusterApi } from "../../kubernetes/api.ts";
import { jobManifest, objectName, secretManifest } from "../../kubernetes/manifest.ts";
import { isLackOfRoom, isScalingUp, obstacleOf, StartTimer } from "../../kubernetes/pod-start.ts";
import { podState } from "../../kubernetes/pod-state.ts";
import { isSubscriptionToken } from "../../policy/logins.ts";
import { type ClusterJob, readClusterJob, writeClusterJob } from "../../store/cluster-jobs.ts";
import { secretValues } from "../../supervisor/secret-values.ts";
import { readStoredPlan } from "../../supervisor/stored-plan.ts";
import { packageVersion } from "../../support/files.ts";
import { truncateList } from "../../support/text.ts";
import { pause } from "../../support/time.ts";
import type { JobFolder } from "../job-folder.ts";
import type { Outcome } from "../result.ts";
import { isPaused } from "../state.ts";
import { ClusterProgress } from "./progress.ts";
import { HELLO, MalformedError, POD_PROTOCOL, POLLED, PodClient, RESULT_KEPT_HOURS } from "./protocol.ts";
import { download, upload } from "./transfer.ts";

const POD_POLL = { firstMs: 200, longestMs: 3000 };
/** A runner logs 20 million characters, each of up to 6 bytes in JSON. */
const MAX_LOG_BYTES = 150e6;
const MAX_NAMED = 10;
const MAX_RECORDED = 1000;

export class ClusterSession {
  private readonly job: JobFolder;
  private readonly api: ClusterApi;
  private readonly progress: ClusterProgress;
  private record: ClusterJob;

  constructor(job: JobFolder, api: ClusterApi, cluster: ClusterJob["cluster"]) {
    this.job = job;
    this.api = api;
    this.progress = new ClusterProgress(job);
    this.record = readClusterJob(job.id) ?? { projectId: job.projectId, cluster };
  }

  async run(): Promise<Outcome> {
    const { job } = this;
    if (!this.record.jobUid) {
      if (job.state().name === "cancelling") return { status: "cancelled" };
      // The record has been lost, and a second Job would run the work again.
      if (this.progress.isSent) return { status: "interrupted", error: "the record of its pod was lost" };
      await this.submit();
    }
    const name = await this.waitForPod();
    if (typeof name !== "string") return name;
    const pod = await PodClient.connect(this.api, name);
    try {
      const outcome = await this.ensureUploaded(pod);
      if (outcome) return outcome;
      this.progress.recordDelivery("delivered");
      return await this.follow(pod);
    } finally {
      pod.close();
    }
  }

  private get plan(): Plan {
    return readStoredPlan(this.job.id);
  }

  private save(fields: Partial<ClusterJob>): void {
    this.record = { ...this.record, ...fields };
    writeClusterJob(this.job.id, this.record);
  }

  private notice(text: string): void {
    this.job.add({ type: "notice", text });
  }

  /** The pod says which secrets it lacks. */
  private async secrets(plan: Plan): Promise<Record<string, string>> {
    const { values, failures } = await secretValues(plan, process.env);
    for (const text of Object.values(failures)) this.notice(text);
    const entries = Object.keys(plan.secrets).flatMap((name) => {
      const value = Object.hasOwn(failures, name) ? undefined : values[name];
      if (!value) return [];
      if (!isSubscriptionToken(name, value)) return [[name, value]];
      this.notice(`the secret ${name} is a subscription's login, so it stays on this host; use an API key instead`);
      return [];
    });
    return Object.fromEntries(entries);
  }

  private async submit(): Promise<void> {
    const { job, api, plan } = this;
    const { cluster } = this.record;
    const hasSecret = Object.keys(plan.secrets).length > 0;
    const secrets = await this.secrets(plan);
    this.save({});
    const jobUid = await api.createJob(jobManifest(job.id, cluster, plan.resources, hasSecret));
    if (hasSecret) await api.createSecret(secretManifest(job.id, jobUid, secrets));
    this.save({ jobUid });
    this.notice(`created the Job ${objectName(job.id)} in the namespace ${cluster.namespace} of ${cluster.name}`);
  }

  /** Returns the pod's name once it runs, or else how the job has ended. */
  private async waitForPod(): Promise<string | Outcome> {
    const { job, api } = this;
    const { jobUid = "", podUid } = this.record;
    const wasSent = this.progress.isSent;
    const timer = new StartTimer();
    for (let waitMs = POD_POLL.firstMs; ; waitMs = Math.min(waitMs * 1.15, POD_POLL.longestMs)) {
      if (!wasSent && job.state().name === "cancelling") return { status: "cancelled" };
      const pod = (await api.podsOf(job.id)).find(({ metadata }) => !podUid || metadata?.uid === podUid);
      const found = pod && podState(pod, Date.now());
      if (found?.state === "running") {
        if (!podUid) this.save({ podUid: pod?.metadata?.uid });
        return pod?.metadata?.name ?? "";
      }
      if (found?.state === "failed") return { status: "failed", error: found.cause };
      if (found?.state === "exited") return { status: wasSent ? "interrupted" : "failed", error: found.cause };
      if (found?.state === "removed") return { status: "interrupted", error: found.cause };
      if (!pod && (podUid || (await this.isJobOver())))
        return {
          status: "interrupted",
          error: `its pod is gone: it was deleted or evicted, or its result waited for over ${RESULT_KEPT_HOURS} hours`,
        };
      this.progress.recordProblem(undefined);
      this.progress.answer("catch-up");

      const events = await api.eventsOf(pod?.metadata?.uid ?? jobUid);
      const obstacle = obstacleOf(pod, events);
      const isRoomComing =
        obstacle?.kind === "blocked" &&
        (isScalingUp(events) || (isLackOfRoom(obstacle.cause) && (await api.hasOtherPod(job.id))));
      const { notice, error } = timer.observe(obstacle, isRoomComing, Date.now());
      if (notice) this.notice(notice);
      if (isRoomComing && !wasSent) this.progress.recordDelivery("no-room");
      if (error) return { status: "failed", error };
      await pause(waitMs);
    }
  }

  private async isJobOver(): Promise<boolean> {
    const found = await this.api.readJob(objectName(this.job.id));
    return !found || Boolean(found.status?.failed || found.status?.succeeded);
  }

  /** Returns an outcome if the job ends before it has begun. */
  private async ensureUploaded(pod: PodClient): Promise<Outcome | undefined> {
    const { job } = this;
    const { protocol, version, hasJob } = await pod.request("hello", null, HELLO);
    if (protocol !== POD_PROTOCOL || (!hasJob && version !== packageVersion()))
      return {
        status: "failed",
        error: `the image has vibebox ${version.slice(0, 40)}, which differs from this one; make a new image with \`vibebox image export --oci\``,
      };
    if (hasJob) return undefined;
    if (job.state().name === "cancelling") return { status: "cancelled" };
    this.progress.recordProblem(undefined);
    this.progress.answer("catch-up");
    await upload(pod, job, this.plan, () => {
      this.save({ ownEvents: job.events().next().length });
      this.progress.recordDelivery("sent");
    });
    return undefined;
  }

  private recordMissing(causes: Map<string, string>): void {
    if (!causes.size) return;
    const { record } = this.job;
    const unseen = [...new Set([...record.unseen, ...causes.keys()])].slice(0, MAX_RECORDED);
    this.job.writeRecord({ ...record, unseen });
    const named = [...causes].map(([path, cause]) => `${path} (${cause})`);
    this.notice(`these changes did not come back: ${truncateList(named, MAX_NAMED).join(", ")}`);
  }

  /** Copies the pod's events until its result, and then its changes. */
  private async follow(pod: PodClient): Promise<Outcome> {
    const { job } = this;
    const logged = job.events().next();
    let from = Math.max(0, logged.length - (this.record.ownEvents ?? 0));
    let bytes = JSON.stringify(logged).length;
    for (;;) {
      const state = job.state();
      const flags = { pause: isPaused(state), cancel: state.name === "cancelling" };
      const { events, result, turns } = await pod.request("poll", { from, ...flags }, POLLED);
      this.progress.recordProblem(undefined);
      bytes += events.length && JSON.stringify(events).length;
      if (bytes > MAX_LOG_BYTES) throw new MalformedError(`more than ${MAX_LOG_BYTES / 1e6} MB of events`);
      for (const event of events) job.add(event);
      from += events.length;
      if (result) {
        if (turns?.length) job.writeClusterReceipts(turns);
        this.recordMissing(await download(pod, job));
        return result;
      }
      if (!events.length || Date.parse(events.at(-1)?.time ?? "") > Date.now() - 1000) this.progress.answer("catch-up");
      if (this.progress.isAsked("refresh")) await download(pod, job).then(() => this.progress.answer("refresh"));
    }
  }
}
