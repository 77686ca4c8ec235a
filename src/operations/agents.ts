// Prepares the command that runs a coding agent in the sandbox.

import { agentCommand, isAddedOnDemand, leftBehind } from "../agents/launch.ts";
import { upgradePlan } from "../config/plan.ts";
import { type AgentName, agentNamed, agentsWith } from "../policy/agents.ts";
import type { ProjectContext } from "../project/find.ts";
import { takeUnshown } from "../store/shown.ts";
import type { Attached } from "../supervisor/attach.ts";
import type { Exec } from "../supervisor/protocol.ts";
import { errorMessage, VibeboxError } from "../support/errors.ts";
import { takeCheckpoint } from "./checkpoints.ts";

/** Fails, before anything boots, unless the agent is built in or in the user's own config. */
export async function requireAgent(project: ProjectContext, name: string): Promise<void> {
  const { loadPlan } = await import("../project/facts.ts");
  agentNamed(name, (await loadPlan(project)).ownAgents);
}

/** Takes a checkpoint, and returns the command that starts the agent or reattaches to it. */
export async function prepareAgent(
  project: ProjectContext,
  { id, client }: Attached,
  [agent, ...args]: [AgentName, ...string[]],
  { warn, isOnTerminal }: { warn(line: string): void; isOnTerminal: boolean },
): Promise<Exec> {
  const plan = upgradePlan(await client.request("plan", null));
  if (!agentsWith(plan.ownAgents).some(({ name }) => name === agent))
    throw new VibeboxError(
      "not_found",
      `the sandbox started before the agent ${agent} was defined`,
      "Run `vibebox stop`, and try again.",
    );
  if (isAddedOnDemand(agent, plan)) await client.request("addTool", { name: agent });
  // With this key, the command without arguments reattaches to the agent, whatever arguments started it.
  const keep = [agent, ...args, ""].join("\0");
  const { detached = [] } = await client.request("status", null);
  // A checkpoint in the middle of the agent's run would hide the start of that run from a bare `diff`.
  const rejoins = isOnTerminal && detached.some((name) => name.startsWith(keep));
  const isOnCopy = plan.project.directory !== plan.project.origin;
  // A failed checkpoint must not stop the user from working.
  if (!rejoins && !isOnCopy)
    await takeCheckpoint(project, {}, { code: "before-agent", subject: agent }).catch((error: unknown) =>
      warn(`no checkpoint was taken: ${errorMessage(error)}`),
    );
  for (const line of takeUnshown(id, leftBehind(plan, agent))) warn(line);
  return { args: agentCommand(plan, agent, args), folder: project.folder, keep, agent };
}
