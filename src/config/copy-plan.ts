// The plans of jobs and forks, which work on a private copy of the project. No I/O.
import path from "node:path";
import { isWithin } from "../support/paths.ts";
import type { Plan } from "./plan.ts";

/** The project's plan, redirected to a copy. No share gives write access to the real project. */
function copyPlan(plan: Plan, directory: string): Plan {
  const { origin, configPath } = plan.project;
  const shares = plan.shares.map((share) => {
    if (share.role === "project" || share.host === origin) return { ...share, host: directory };
    return isWithin(origin, share.host) ? { ...share, mode: "read-only" as const } : share;
  });
  return {
    ...plan,
    granted: undefined,
    project: { ...plan.project, directory, configPath: path.join(directory, path.relative(origin, configPath)) },
    // Hidden paths are found in the copy, so if anything is hidden, no folder of the real project is shared.
    shares: plan.hide.length ? shares.filter(({ host }) => !isWithin(origin, host)) : shares,
    guarded: { ...plan.guarded, hidden: [...plan.guarded.hidden, origin] },
  };
}

export function jobPlan(plan: Plan, directory: string, hostEnv: NodeJS.ProcessEnv): Plan {
  // Resolve the variables now: a queued job may be started by another command, with a different environment.
  const passed = plan.env.passed.flatMap((name) => (hostEnv[name] === undefined ? [] : [[name, hostEnv[name]]]));
  return {
    ...copyPlan(plan, directory),
    env: { passed: [], set: { ...Object.fromEntries(passed), ...plan.env.set } },
    network: { ...plan.network, ports: [] },
    autoShutdownMs: 0,
  };
}

export const forkPlan = (plan: Plan, { name, directory }: { name: string; directory: string }): Plan => ({
  ...copyPlan(plan, directory),
  env: { ...plan.env, set: { ...plan.env.set, VIBEBOX_FORK: name } },
});
