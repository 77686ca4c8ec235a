// Describes what goes on in a session, for `list`.
import type { Session, SessionJob } from "../support/api.ts";
import { plural, truncateList } from "../support/text.ts";

const MAX_LISTED_JOBS = 8;

const isActive = ({ status, state }: SessionJob): boolean =>
  status === "running" || state === "running" || state === "starting";

export const isBusy = ({ state, jobs }: Session): boolean =>
  state === "running" || state === "starting" || jobs.some(isActive);

/** A project whose own sandbox is off may still have work going on. */
export function stateText({ state, jobs }: Session): string {
  const active = jobs.filter(isActive);
  if (state === "running" || state === "starting" || !active.length) return state;
  const forks = active.filter(({ fork }) => fork).length;
  const counts = [forks && plural(forks, "fork"), active.length - forks && plural(active.length - forks, "job")];
  return `${counts.filter(Boolean).join(", ")} running`;
}

function sandboxLines(session: Session, fork: string | undefined, withRefusals: boolean): string[] {
  const own = <T extends { fork?: string }>(items: T[]): T[] => items.filter((item) => item.fork === fork);
  return [
    ...own(session.agents).map(({ name, state, attached }) => `${name} ${state}${attached ? "" : ", detached"}`),
    ...own(session.ports).map(({ host, guest }) => `port ${guest} at localhost:${host}`),
    ...(withRefusals ? own(session.refusedHosts).map(({ host }) => `refused ${host}`) : []),
  ];
}

const indented = (lines: string[]): string[] => lines.map((line) => `  ${line}`);

/** One short line for each agent, port, fork and unfinished job, and one for all the finished jobs. */
export function activityLines(session: Session, withRefusals = false): string[] {
  const { jobs } = session;
  const withStatus = (...statuses: string[]): SessionJob[] => jobs.filter(({ status }) => statuses.includes(status));
  const unfinished = [...withStatus("running", "paused"), ...withStatus("queued")];
  const finished = jobs.filter((job) => !job.fork && !unfinished.includes(job)).map(({ status }) => status);
  const counts = [...new Set(finished)].map((status) => `${finished.filter((one) => one === status).length} ${status}`);
  return indented([
    ...sandboxLines(session, undefined, withRefusals),
    ...withStatus("open").flatMap(({ id, name, state }) => [
      `fork ${name ?? id} ${state}`,
      ...indented(sandboxLines(session, name ?? id, withRefusals)),
    ]),
    ...truncateList(
      unfinished.map(({ id, name, status, on }) => `job ${name ?? id}${on ? ` on ${on}` : ""} ${status}`),
      MAX_LISTED_JOBS,
    ),
    ...(counts.length ? [`jobs: ${counts.join(", ")}`] : []),
  ]);
}
