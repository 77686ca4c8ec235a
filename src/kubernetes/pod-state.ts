// Reads from Kubernetes' objects what has become of a job's pod. No I/O.
import type { CoreV1Event, V1Pod } from "@kubernetes/client-node" with { "resolution-mode": "import" };

export type PodState =
  | { state: "running" }
  | { state: "starting" }
  /** The cluster has no room for the pod, or refuses it. */
  | { state: "blocked"; cause: string }
  /** The pod will never start. */
  | { state: "failed"; cause: string }
  | { state: "ended"; cause: string };

const HOPELESS: Record<string, string> = {
  ErrImagePull: "the image cannot be pulled",
  ImagePullBackOff: "the image cannot be pulled",
  ErrImageNeverPull: "the image cannot be pulled",
  InvalidImageName: "the image's name is not valid",
  CreateContainerConfigError: "the pod's container cannot be made",
  CreateContainerError: "the pod's container cannot be made",
};

/** A node that has died never reports that its pod has ended. */
const OVERDUE_MS = 60_000;

const withDetail = (cause: string, detail: string | undefined): string =>
  detail ? `${cause}: ${detail.trim().slice(-1000)}` : cause;

export function podState({ metadata, status }: V1Pod, nowMs: number): PodState {
  const { waiting, running, terminated } = status?.containerStatuses?.[0]?.state ?? {};
  // A pod that is being deleted runs for a little longer, and hands its work over meanwhile.
  const isOverdue = nowMs - Number(metadata?.deletionTimestamp) > OVERDUE_MS;
  if (running && status?.phase === "Running" && !isOverdue) return { state: "running" };
  const disruption = status?.conditions?.find(({ type, status }) => type === "DisruptionTarget" && status === "True");
  if (disruption || status?.reason === "Evicted")
    return { state: "ended", cause: withDetail("its pod was evicted", disruption?.message ?? status?.message) };
  if (metadata?.deletionTimestamp) return { state: "ended", cause: "its pod was deleted" };
  if (terminated)
    return {
      state: "ended",
      cause: withDetail(`its pod ended (${terminated.reason}, exit code ${terminated.exitCode})`, terminated.message),
    };
  if (status?.phase === "Failed")
    return { state: "failed", cause: withDetail("the node refused the pod", status.message) };
  const hopeless = HOPELESS[waiting?.reason ?? ""];
  if (hopeless) return { state: "failed", cause: withDetail(hopeless, waiting?.message) };
  const unscheduled = status?.conditions?.find(
    ({ type, reason }) => type === "PodScheduled" && reason === "Unschedulable",
  );
  return unscheduled
    ? { state: "blocked", cause: withDetail("the pod cannot be scheduled", unscheduled.message) }
    : { state: "starting" };
}

/**
 * Only events tell of a quota or a policy that refuses the pod, and of a node that cannot set the pod up. They are listed
 * oldest first, and a later one shows that the pod has moved on.
 */
export function blockingEvent(events: CoreV1Event[]): string | undefined {
  const event = events.at(-1);
  return event?.type === "Warning" ? withDetail("the cluster cannot create the pod", event.message) : undefined;
}

/** Whether the end of another pod could remove this cause. */
export const isLackOfRoom = (cause: string): boolean => /Insufficient |Too many pods|exceeded quota/.test(cause);

/** Whether an autoscaler is adding a node for the pod. */
export const isScalingUp = (events: CoreV1Event[]): boolean =>
  events.some(({ reason }) => reason === "TriggeredScaleUp" || reason === "Nominated");
