// The pod's side of protocol.ts. In its pod, a job is a local job like any other.
import { spawn } from "node:child_process";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import type { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { History } from "../../checkpoints/history.ts";
import type { Receipt } from "../../checkpoints/receipts.ts";
import { podPlan } from "../../config/copy-plan.ts";
import { captureBase } from "../../copies/create.ts";
import type { Channel } from "../../link/channel.ts";
import { Frame } from "../../link/frames.ts";
import { splice } from "../../link/streams.ts";
import { ownFolders } from "../../project/find.ts";
import type { LineReader } from "../../store/lines.ts";
import { controlSocket } from "../../store/paths.ts";
import { currentReceipts } from "../../supervisor/receipts.ts";
import { stopSession } from "../../supervisor/stop.ts";
import { storePlan } from "../../supervisor/stored-plan.ts";
import type { JobEvent } from "../../support/api.ts";
import { VibeboxError } from "../../support/errors.ts";
import { makePrivateFolder, packageVersion, removeTree } from "../../support/files.ts";
import { POD } from "../../support/pod.ts";
import { successOf } from "../../support/processes.ts";
import { deferred, pause } from "../../support/time.ts";
import { JobFolder } from "../job-folder.ts";
import { localExecutor } from "../local-executor.ts";
import { schedule } from "../queue.ts";
import { packChanges } from "./changes.ts";
import { POD_PROTOCOL, type Poll, type Upload } from "./protocol.ts";

const POLL = { waitMs: 500, tickMs: 25, maxBytes: 2e6 };
const RUNNER_CHECK_MS = 2000;

const silently = (): void => {};

/** The supervisor and npm then find these where they would on any host. */
function useHostSettings({ registries, certificates }: Upload): void {
  const authorities = path.join(os.homedir(), "certificates.pem");
  fs.writeFileSync(authorities, certificates.join(""));
  fs.writeFileSync(
    path.join(os.homedir(), ".npmrc"),
    Object.entries(registries.npm)
      .map(([key, url]) => `${key}=${url}\n`)
      .join(""),
  );
  Object.assign(process.env, { NODE_EXTRA_CA_CERTS: authorities, VIBEBOX_DEBIAN_MIRROR: registries.debian[0] ?? "" });
}

/** The newest that fit in one answer. */
async function receiptsOf(job: JobFolder): Promise<Receipt[]> {
  let room = POLL.maxBytes;
  return (await currentReceipts(job.id)).filter((receipt) => {
    room -= JSON.stringify(receipt).length;
    return room >= 0;
  });
}

export class PodJob {
  private readonly imagesReady: Promise<void>;
  private readonly created = deferred<JobFolder>();
  readonly started = this.created.promise;
  /** Set once an upload has arrived whole. There is never a second. */
  private hasJob = false;
  private isInterrupted = false;
  private reader: LineReader | undefined;
  private readonly events: JobEvent[] = [];

  constructor(imagesReady: Promise<void>) {
    this.imagesReady = imagesReady;
  }

  async handle(name: string, argument: unknown, channel: Channel): Promise<unknown> {
    if (name === "hello") return { protocol: POD_PROTOCOL, version: packageVersion(), hasJob: this.hasJob };
    if (name === "poll") return this.poll(argument as Poll);
    if (name === "upload") await this.receive(argument as Upload, channel);
    else if (name === "changes") await this.sendChanges(channel);
    else if (name === "attach") await this.attach(channel);
    else throw new VibeboxError("version_mismatch", "the image has another version of vibebox");
    return null;
  }

  /** Also notices a runner that has died. */
  async ended(): Promise<void> {
    const job = await this.started;
    for (; !job.result(); await pause(RUNNER_CHECK_MS)) await schedule(job.projectId, false, silently);
  }

  /** Ends the job now, since the pod is about to end. */
  async interrupt(): Promise<void> {
    const job = this.hasJob ? await this.started : undefined;
    if (!job || job.result()) return;
    this.isInterrupted = true;
    job.request("cancel");
    await stopSession(job.id, { powerOff: true });
  }

  private async receive(request: Upload, channel: Channel): Promise<void> {
    // An earlier upload may still be arriving over a connection that has died, so each gets a folder of its own.
    const folder = fs.mkdtempSync(path.join(os.homedir(), "upload-"));
    const tar = spawn("tar", ["-xzp", "--no-same-owner", "--warning=none", "-f", "-", "-C", folder]);
    channel.growWindow();
    try {
      // The end of the stream is the host's signal to start, so it is awaited even once tar has all that it needs.
      const input = (tar.stdin as Writable).on("error", () => {});
      const ended = deferred();
      channel.onData = (_stream, bytes, done) => input.write(bytes, () => done());
      channel.onEnd = () => input.end(ended.resolve);
      void channel.closed.then(() => ended.reject(new VibeboxError("sandbox_lost", "the upload was cut short")));
      await Promise.all([ended.promise, successOf(tar, "guest_failed", "unpacking the project in the pod")]);
      if (this.hasJob) return;
      this.hasJob = true;
      await this.start(request, folder).then(this.created.resolve, this.created.reject);
      await this.started;
    } finally {
      tar.kill();
      if (!this.hasJob) removeTree(folder);
    }
  }

  private async start(request: Upload, uploaded: string): Promise<JobFolder> {
    const { projectId, id, plan } = request;
    const { name, ...spec } = request.spec;
    const job = new JobFolder(projectId, id);
    makePrivateFolder(job.path);
    const directory = job.treePath;
    fs.renameSync(uploaded, directory);
    useHostSettings(request);
    const sent = Object.keys(plan.secrets).filter((name) => fs.existsSync(path.join(POD.secrets, name)));
    const secrets = Object.fromEntries(sent.map((name) => [name, `cat ${path.join(POD.secrets, name)}`]));
    storePlan(id, podPlan(plan, { directory, ownFolders: ownFolders(), secrets }));
    const base = await History.use(projectId, silently, (history) => captureBase(history, job));
    job.queue({ ...spec, maxParallel: 1 });
    const created = new Date().toISOString();
    job.writeRecord({ kind: "job", name, created, directory, base, earlierWork: [], unseen: [] });
    await this.imagesReady;
    await schedule(projectId, true, silently);
    return job;
  }

  private async poll({ from, pause: wantsPause, cancel }: Poll): Promise<unknown> {
    // A large project takes a while to start, and the host must hear from the pod meanwhile.
    const job = await Promise.race([this.started, pause(POLL.waitMs)]);
    if (!job) return { events: [] };
    const state = job.state();
    if (cancel && state.name !== "cancelling") job.request("cancel");
    else if ("isPaused" in state && state.isPaused !== wantsPause) job.request(wantsPause ? "pause" : "resume");
    this.reader ??= job.events();
    for (let waitedMs = 0; ; waitedMs += POLL.tickMs) {
      // The host has logged "queued" and "started" itself.
      for (const event of this.reader.next<JobEvent>())
        if (event.type !== "queued" && event.type !== "started") this.events.push(event);
      if (this.events.length > from || this.events.at(-1)?.type === "result" || waitedMs >= POLL.waitMs) break;
      await pause(POLL.tickMs);
    }
    const events: JobEvent[] = [];
    for (let at = from, bytes = 0; at < this.events.length && bytes < POLL.maxBytes; at++) {
      const event = this.events[at] as JobEvent;
      if (event.type === "result") break;
      events.push(event);
      bytes += JSON.stringify(event).length;
    }
    const last = this.events.at(-1);
    if (last?.type !== "result" || from + events.length < this.events.length - 1) return { events };
    const interruption = this.isInterrupted && { status: "interrupted", error: "its pod was deleted or evicted" };
    return { events, result: { ...last, filesChanged: undefined, ...interruption }, turns: await receiptsOf(job) };
  }

  private async sendChanges(channel: Channel): Promise<void> {
    const job = await this.started;
    const send = async (source: AsyncIterable<Buffer>): Promise<void> => {
      for await (const bytes of source) await new Promise<void>((done) => channel.write(Frame.data, bytes, done));
    };
    await History.use(job.projectId, silently, ({ store }) =>
      pipeline(packChanges(store, job), createGzip({ level: 1 }), send),
    );
    channel.end();
  }

  private async attach(channel: Channel): Promise<void> {
    channel.hold();
    const job = await this.started;
    // This lease keeps the VM up. The host gets a connection of its own, which carries none of the pod's variables.
    const { client } = await localExecutor.attach(job);
    splice(channel, net.connect(controlSocket(job.id)));
    channel.release();
    await channel.closed.finally(() => client.close());
  }
}
