// Follows every project, fork and job. It waits for the supervisors and the sockets' folder, so that it is idle meanwhile.
import fs from "node:fs";
import { checkedRuntimeFolder } from "../../store/paths.ts";
import { type Client, connect } from "../../supervisor/client.ts";
import type { Session } from "../../support/api.ts";
import { digest } from "../../support/digest.ts";
import { VibeboxError } from "../../support/errors.ts";
import type { Overview, ProjectSummary, SandboxSummary } from "../../support/review-api.ts";
import { deferred, endsWithin, pause } from "../../support/time.ts";
import { listSessions, statusOf } from "../list.ts";

/** For what no supervisor tells of, such as a job on a cluster. */
const RECHECK_MS = 10_000;
/** A busy guest must not keep this process busy. */
const SETTLE_MS = 100;

const hasSupervisor = ({ state }: Pick<SandboxSummary, "state">): boolean =>
  ["running", "starting", "paused"].includes(state);

async function summaryOf(session: Session): Promise<ProjectSummary> {
  const { id: project, name, directory, gone, state, jobs } = session;
  const places: Omit<SandboxSummary, "agents" | "turnsRevision">[] = [
    { project, name, kind: "project", state },
    ...jobs.map(({ id, name, fork, state, status }) => ({
      project,
      copy: id,
      name: name ?? id,
      kind: fork ? ("fork" as const) : ("job" as const),
      state: state ?? status,
    })),
  ];
  const withStatus = async (place: (typeof places)[number]): Promise<SandboxSummary> => {
    const status = hasSupervisor(place) ? await statusOf(place.copy ?? project) : undefined;
    return { ...place, agents: status?.agents ?? [], turnsRevision: status?.turnsRevision ?? 0 };
  };
  return { id: project, name, directory, gone, sandboxes: await Promise.all(places.map(withStatus)) };
}

async function currentOverview(): Promise<Overview> {
  const sessions = await listSessions(undefined, { withStorage: false });
  const projects = await Promise.all(
    sessions.toSorted((one, other) => one.name.localeCompare(other.name)).map(summaryOf),
  );
  return { version: digest(projects), projects };
}

const runningIds = ({ projects }: Overview): string[] =>
  projects.flatMap(({ sandboxes }) => sandboxes.filter(hasSupervisor).map(({ copy, project }) => copy ?? project));

/** Answers once the overview is no longer that version. Returns it as it is if `signal` aborts. */
export async function nextOverview(version: string | undefined, signal: AbortSignal): Promise<Overview> {
  let overview = await currentOverview();
  while (overview.version === version && !signal.aborted) {
    const changed = deferred();
    const wake = (): void => changed.resolve();
    const watcher = fs.watch(checkedRuntimeFolder(), wake).on("error", wake);
    signal.addEventListener("abort", wake);
    const clients = (await Promise.all(runningIds(overview).map((id) => connect(id)))).filter(
      (one): one is Client => one !== undefined,
    );
    // A supervisor of another version refuses the request, and is then only looked at now and again.
    for (const client of clients)
      client
        .request("nextChange", null)
        .then(wake, (error: unknown) => error instanceof VibeboxError && error.code !== "version_mismatch" && wake());
    // This second look covers the time before the waiting began.
    overview = await currentOverview();
    if (overview.version === version) await endsWithin(RECHECK_MS, changed.promise);
    watcher.close();
    signal.removeEventListener("abort", wake);
    for (const client of clients) client.close();
    if (overview.version !== version) break;
    await pause(SETTLE_MS);
    overview = await currentOverview();
  }
  return overview;
}
