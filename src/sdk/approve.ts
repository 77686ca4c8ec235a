// Recording a yes. The command line alone does this: it is no part of the public API.
import { recordApproval, unapproved } from "../config/approval.ts";
import { loadPlan } from "../config/facts.ts";
import { createConfigIfMissing } from "../config/load.ts";
import type { Project } from "../config/project.ts";
import { accessOf, DEFAULT_ACCESS, loosenings } from "../plan/access.ts";
import { claimId, findId } from "../store/sessions.ts";
import { connect, type Listener } from "../supervisor/client.ts";

export interface Request {
  /** What has not been approved yet. */
  asks: string[];
  /** All that goes beyond the defaults. */
  grants: string[];
  /** Approves the plan that was shown, whatever the file says by now. */
  approve(listener?: Listener): Promise<void>;
}

export async function reloadSandbox(id: string, listener?: Listener): Promise<void> {
  const client = await connect(id, listener);
  await client?.request("reload", { env: process.env }).finally(() => client.close());
}

export async function accessRequest(project: Project): Promise<Request> {
  const plan = await loadPlan(project);
  const asks = unapproved(findId(project.directory), plan);
  return {
    asks,
    grants: [...new Set([...asks, ...loosenings(DEFAULT_ACCESS, accessOf(plan))])],
    async approve(listener) {
      const id = claimId(project.directory);
      createConfigIfMissing(project);
      recordApproval(id, plan);
      await reloadSandbox(id, listener);
    },
  };
}
