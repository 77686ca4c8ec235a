// The requests that vibebox makes to a cluster, through the official client and the user's kubeconfig.
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { Duplex, PassThrough } from "node:stream";
import type * as Kubernetes from "@kubernetes/client-node" with { "resolution-mode": "import" };
import type { ClusterSettings } from "../config/schema.ts";
import type { Cluster } from "../store/cluster-jobs.ts";
import { errorMessage, VibeboxError } from "../support/errors.ts";
import { PACKAGE_ROOT } from "../support/files.ts";
import { parseJsonObject } from "../support/json.ts";
import { quote } from "../support/text.ts";
import { pause, within } from "../support/time.ts";
import { CONTAINER, JOB_LABEL, objectName } from "./manifest.ts";

const REQUEST_TIMEOUT_MS = 10_000;
/** A pod that is being deleted gets 30 seconds to end. */
const DELETE_TIMEOUT_MS = 45_000;
const DELETE_POLL_MS = 500;

/** The smallest Role. Exec needs "get" for its WebSocket, and from Kubernetes 1.35 "create" too. */
export const PERMISSIONS = [
  { group: "batch", resource: "jobs", verbs: ["create", "get", "delete"] },
  { group: "", resource: "pods", verbs: ["list"] },
  { group: "", resource: "pods/exec", verbs: ["create", "get"] },
  { group: "", resource: "events", verbs: ["list"] },
  { group: "", resource: "secrets", verbs: ["create"] },
];

/** See scripts/bundle.mjs. It takes a while to load, so only a command that uses a cluster does. */
const library = (): typeof Kubernetes => require(path.join(PACKAGE_ROOT, "dist/kubernetes/client-node.js"));

export class ClusterError extends VibeboxError {
  /** The HTTP status, if the API server has answered. */
  readonly status: number | undefined;

  constructor(message: string, hint?: string, status?: number) {
    super("cluster_failed", message, hint);
    this.status = status;
  }

  /** Whether trying again cannot help, even once the user is online and logged in. */
  get isRefusal(): boolean {
    return [400, 403, 404, 422].includes(this.status ?? 0);
  }
}

export const hasStatus = (error: unknown, status: number): boolean =>
  error instanceof ClusterError && error.status === status;

function clusterError({ name, server, context }: Cluster, action: string, error: unknown): ClusterError {
  const { code, body, message = "" } = Object(error);
  // A refused WebSocket has its status only in its message.
  const status =
    typeof code === "number" ? code : Number(/^Unexpected server response: (\d+)/.exec(message)?.[1]) || undefined;
  const cause = String((typeof body === "string" ? parseJsonObject(body) : body)?.message ?? message)
    .trim()
    .slice(0, 1000);
  if (status === 401)
    return new ClusterError(
      `the cluster ${name} does not accept your login, which may have expired`,
      `Log in again, so that \`kubectl --context ${context} get pods\` works.`,
      status,
    );
  if (status === 403)
    return new ClusterError(
      `the cluster ${name} does not permit you to ${action}: ${cause}`,
      "`vibebox doctor` lists the missing permissions.",
      status,
    );
  if (status) return new ClusterError(`the cluster ${name} could not ${action}: ${cause}`, undefined, status);
  return new ClusterError(
    `could not reach the cluster ${name} at ${server}: ${cause}`,
    `Check that \`kubectl --context ${context} get pods\` works.`,
  );
}

/** As kubectl does, this takes each name from the first file that has it. */
function loadConfig({ name, context, kubeconfigs }: Omit<Cluster, "server">): {
  config: Kubernetes.KubeConfig;
  server: string;
} {
  const { KubeConfig } = library();
  const files = kubeconfigs
    .filter((file) => fs.existsSync(file))
    .map((file) => {
      const one = new KubeConfig();
      try {
        one.loadFromFile(file, { onInvalidEntry: "filter" as never });
      } catch (error) {
        // The rest of the message quotes the file, which may hold a key.
        throw new ClusterError(`${file} is not a valid kubeconfig: ${errorMessage(error).split("\n")[0]}`);
      }
      return one;
    });
  const config = new KubeConfig();
  config.loadFromOptions({
    clusters: files.flatMap(({ clusters }) => clusters),
    users: files.flatMap(({ users }) => users),
    contexts: files.flatMap(({ contexts }) => contexts),
    currentContext: context,
  });
  const server = config.getCurrentCluster()?.server;
  if (server) return { config, server };
  throw new ClusterError(
    `${kubeconfigs.join(", ")} has no context ${quote(context)}, which clusters.${name} names`,
    "`kubectl config get-contexts` lists the contexts.",
  );
}

/** Binds a table of the user's config to the kubeconfig and the server that it leads to now. */
export function resolveCluster(name: string, settings: ClusterSettings): Cluster {
  const { context, namespace, image, resources, runtime_class: runtimeClass, node_selector: nodeSelector } = settings;
  const named = (process.env.KUBECONFIG || path.join(os.homedir(), ".kube/config")).split(path.delimiter);
  const kubeconfigs = named.filter(Boolean).map((file) => path.resolve(file));
  const cluster = { name, context, namespace, image, resources, runtimeClass, nodeSelector, kubeconfigs };
  return { ...cluster, server: loadConfig(cluster).server };
}

/** Every failure is a ClusterError. */
export class ClusterApi {
  private readonly cluster: Cluster;
  private readonly namespace: string;
  private readonly config: Kubernetes.KubeConfig;
  private readonly core: Kubernetes.CoreV1Api;
  private readonly batch: Kubernetes.BatchV1Api;

  /** Reads the kubeconfig, and makes no request. */
  static open(cluster: Cluster): ClusterApi {
    const { config, server } = loadConfig(cluster);
    if (server === cluster.server) return new ClusterApi(cluster, config);
    throw new ClusterError(
      `the context ${cluster.context} now leads to ${server}, and the job belongs to ${cluster.server}`,
      "Point the context at that server again.",
    );
  }

  private constructor(cluster: Cluster, config: Kubernetes.KubeConfig) {
    this.cluster = cluster;
    this.namespace = cluster.namespace;
    this.config = config;
    this.core = config.makeApiClient(library().CoreV1Api);
    this.batch = config.makeApiClient(library().BatchV1Api);
  }

  /** Asks whether the cluster would take this Job. */
  async tryJob(body: Kubernetes.V1Job): Promise<void> {
    await this.request(
      "create a Job",
      this.batch.createNamespacedJob({ namespace: this.namespace, body, dryRun: "All" }),
    );
  }

  /** Returns the Job's uid. The Job may exist already, if the answer to an earlier request was lost. */
  async createJob(body: Kubernetes.V1Job): Promise<string> {
    const job = await this.request(
      "create a Job",
      this.batch.createNamespacedJob({ namespace: this.namespace, body }),
    ).catch((error: unknown) =>
      hasStatus(error, 409) ? this.readJob(body.metadata?.name ?? "") : Promise.reject(error),
    );
    return job?.metadata?.uid ?? "";
  }

  async createSecret(body: Kubernetes.V1Secret): Promise<void> {
    await this.request("create a Secret", this.core.createNamespacedSecret({ namespace: this.namespace, body })).catch(
      (error: unknown) => hasStatus(error, 409) || Promise.reject(error),
    );
  }

  readJob(name: string): Promise<Kubernetes.V1Job | undefined> {
    return this.request("read a Job", this.batch.readNamespacedJob({ namespace: this.namespace, name })).catch(
      (error: unknown) => (hasStatus(error, 404) ? undefined : Promise.reject(error)),
    );
  }

  /** Deletes the job's Job, with its pod and its Secret, and waits until the Job and the pod are gone. */
  async deleteJob(jobId: string): Promise<void> {
    const target = { namespace: this.namespace, name: objectName(jobId) };
    await this.request(
      "delete a Job",
      this.batch.deleteNamespacedJob({ ...target, propagationPolicy: "Foreground" }),
    ).catch((error: unknown) => hasStatus(error, 404) || Promise.reject(error));
    for (let waitedMs = 0; await this.readJob(target.name); waitedMs += DELETE_POLL_MS) {
      if (waitedMs > DELETE_TIMEOUT_MS)
        throw new ClusterError(`the cluster ${this.cluster.name} is still deleting the Job ${target.name}`);
      await pause(DELETE_POLL_MS);
    }
  }

  async podsOf(jobId: string): Promise<Kubernetes.V1Pod[]> {
    const query = { namespace: this.namespace, labelSelector: `${JOB_LABEL}=${jobId}` };
    return (await this.request("list pods", this.core.listNamespacedPod(query))).items;
  }

  /** Whether another job's pod has a node, and so will make room when it ends. */
  async hasOtherPod(jobId: string): Promise<boolean> {
    const query = {
      ...{ namespace: this.namespace, labelSelector: `${JOB_LABEL},${JOB_LABEL}!=${jobId}`, limit: 1 },
      fieldSelector: "spec.nodeName!=,status.phase!=Failed,status.phase!=Succeeded",
    };
    return (await this.request("list pods", this.core.listNamespacedPod(query))).items.length > 0;
  }

  async eventsOf(uid: string): Promise<Kubernetes.CoreV1Event[]> {
    const query = { namespace: this.namespace, fieldSelector: `involvedObject.uid=${uid}` };
    return (await this.request("list events", this.core.listNamespacedEvent(query))).items;
  }

  /** The entries of PERMISSIONS that the user lacks, each as "verb resource". */
  async missingPermissions(): Promise<string[]> {
    const reviews = this.config.makeApiClient(library().AuthorizationV1Api);
    const answers = PERMISSIONS.flatMap(({ group, resource: name, verbs }) =>
      verbs.map(async (verb) => {
        const [resource, subresource] = name.split("/");
        const body = {
          spec: { resourceAttributes: { namespace: this.namespace, group, resource, subresource, verb } },
        };
        const { status } = await this.request("check a permission", reviews.createSelfSubjectAccessReview({ body }));
        return status?.allowed ? [] : [`${verb} ${name}`];
      }),
    );
    return (await Promise.all(answers)).flat();
  }

  /** Runs a command in the pod, and returns its standard input and output as one stream. */
  async exec(pod: string, command: string[]): Promise<Duplex> {
    const input = new PassThrough();
    const output = new PassThrough();
    const exec = new (library().Exec)(this.config);
    const socket = await this.request(
      "exec in a pod",
      exec.exec(this.namespace, pod, CONTAINER, command, output, null, input, false),
    );
    const stream = Duplex.from({ readable: output, writable: input });
    socket.on("close", () => stream.destroy());
    return stream.on("error", () => {}).on("close", () => socket.terminate());
  }

  private request<T>(action: string, work: Promise<T>): Promise<T> {
    return within(REQUEST_TIMEOUT_MS, "the request", work).catch((error: unknown) => {
      throw clusterError(this.cluster, action, error);
    });
  }
}
