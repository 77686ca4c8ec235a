// Finds the plan that a sandbox starts with: the project's approved config, or the plan that was stored with a job.
import { forkPlan } from "../config/copy-plan.ts";
import type { Plan } from "../config/plan.ts";
import { recordApproval, requireApproval } from "../project/approval.ts";
import { type ConfigTexts, createConfigIfMissing, readConfigTexts } from "../project/config-file.ts";
import { loadPlan } from "../project/facts.ts";
import type { ProjectContext } from "../project/find.ts";
import { writeMarker } from "../store/marker.ts";
import { touchSession } from "../store/sessions.ts";
import type { Attach } from "./protocol.ts";
import { storedPlan } from "./stored-plan.ts";

export interface PlanSource {
  kind: "project" | "fork" | "job";
  plan: Plan;
  /** Undefined for a job, whose plan never changes. */
  text: ConfigTexts | undefined;
  /** The session whose approval a changed config needs. */
  projectId: string;
  fork: Attach["fork"];
}

/** Throws unless the plan is approved. A fork follows the project's own config, never the copy's. */
export async function loadPlanSource(id: string, project: ProjectContext, fork: Attach["fork"]): Promise<PlanSource> {
  const stored = storedPlan(id);
  if (stored) return { kind: "job", plan: stored, text: undefined, projectId: id, fork: undefined };
  const projectId = fork?.projectId ?? id;
  const text = readConfigTexts(project);
  const plan = await loadPlan(project, text);
  requireApproval(projectId, plan);
  createConfigIfMissing(project);
  recordApproval(projectId, plan);
  writeMarker(project.directory, touchSession(projectId, project.directory));
  return { kind: fork ? "fork" : "project", plan: fork ? forkPlan(plan, fork) : plan, text, projectId, fork };
}
