// A project's baseline: the access that it last booted with, or that the user last approved.
import path from "node:path";
import { type Access, accessOf, DEFAULT_ACCESS, loosenings } from "../plan/access.ts";
import type { Plan } from "../plan/plan.ts";
import { knownId } from "../store/identity.ts";
import { stateFolder } from "../store/paths.ts";
import { readRecord, writeRecord } from "../store/records.ts";
import { VibeboxError } from "../support/errors.ts";
import { entryAt } from "../support/files.ts";
import { upward } from "../support/paths.ts";

export const approvalFile = (id: string): string => path.join(stateFolder(), "approvals", `${id}.json`);

function baselineOf(id: string | undefined): Access | undefined {
  if (!id) return undefined;
  try {
    return readRecord<{ access: Access }>(approvalFile(id), { access: "object" })?.access;
  } catch (error) {
    if (!(error instanceof VibeboxError) || error.code !== "record_corrupt") throw error;
    // What was approved is unknown, so nothing is taken as approved.
    return { ...DEFAULT_ACCESS, mounts: [], network: { ...DEFAULT_ACCESS.network, mode: "off" } };
  }
}

export function recordApproval(id: string, plan: Plan): void {
  const access = accessOf(plan);
  if (JSON.stringify(baselineOf(id)) !== JSON.stringify(access)) writeRecord(approvalFile(id), { access });
}

/** What this plan needs a yes for. */
export function unapproved(id: string | undefined, plan: Plan): string[] {
  const access = accessOf(plan);
  const baseline = baselineOf(id);
  if (baseline) return loosenings(baseline, access);
  const asks = loosenings(DEFAULT_ACCESS, access);
  for (const folder of upward(plan.project.directory).slice(1)) {
    const outer = baselineOf(knownId(folder));
    if (!outer) continue;
    const own = entryAt(plan.project.configPath)
      ? [`use its own config inside ${folder}, whose sandbox could have written it`]
      : [];
    return [...new Set([...own, ...asks, ...loosenings(outer, access)])];
  }
  return asks;
}

export function requireApproval(id: string, plan: Plan): void {
  const asks = unapproved(id, plan);
  if (!asks.length) return;
  const name = path.relative(plan.project.directory, plan.project.configPath);
  throw new VibeboxError(
    "approval_required",
    `${name} needs your approval. It lets the sandbox:`,
    "Run `vibebox allow` to approve this.",
    asks,
  );
}
