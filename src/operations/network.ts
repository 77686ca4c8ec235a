// Shows a project's network rules, and allows hosts for it, at once and without touching its config.
import { type Plan, standardExtras } from "../config/plan.ts";
import { hostRegistries } from "../host/registry.ts";
import { compilePolicy, decideName, isLifted, type Policy } from "../policy/network.ts";
import { covers, ENTRY_FORMS, parseRule, splitMethods } from "../policy/network-rules.ts";
import { PRESETS, presetIn } from "../policy/presets.ts";
import { STANDARD } from "../policy/standard.ts";
import { allowedHosts, recordAllowedHosts } from "../project/allowed-hosts.ts";
import { unapproved } from "../project/approval.ts";
import { loadPlan } from "../project/facts.ts";
import type { ProjectContext } from "../project/find.ts";
import { claimId, findId } from "../store/sessions.ts";
import type { Listener } from "../supervisor/client.ts";
import { authority } from "../support/authority.ts";
import { VibeboxError } from "../support/errors.ts";
import { HOST_NAME } from "../support/registries.ts";
import { quote } from "../support/text.ts";
import { reloadSandbox } from "./approve.ts";
import { plansOf } from "./explain.ts";
import { readLogs } from "./logs.ts";

const MAX_LISTED_REFUSALS = 50;

function entryOf(text: string): string {
  const entry = text.trim().replace(/#.*/s, "");
  const rule = parseRule(entry);
  if (rule?.kind === "name" && rule.name === HOST_NAME) {
    if (!rule.port) throw new VibeboxError("usage", `${HOST_NAME} needs a port`, `Write it as ${HOST_NAME}:5432.`);
    return rule.requests ? entry : `${HOST_NAME}:${rule.port}`;
  }
  if (rule || presetIn(entry)) return entry;
  throw new VibeboxError(
    "usage",
    `${quote(text)} is not a host, a range, a preset or a rule for requests`,
    `${ENTRY_FORMS} The presets are ${Object.keys(PRESETS).join(", ")}.`,
  );
}

/** A shell splits `read example.com` into two words, unless it is in quotes. */
function entriesOf(words: string[]): string[] {
  const isMethods = (word: string | undefined): boolean =>
    /^\S+$/.test(word ?? "") && splitMethods(`${word} x`).rest === "x";
  return words.flatMap((word, at) => {
    if (isMethods(word) && at + 1 < words.length) return [];
    return entryOf(isMethods(words[at - 1]) ? `${words[at - 1]} ${word}` : word);
  });
}

/** The guest's `localhost` is its own, so a connection to that name never reaches the gateway. */
function rejectLocalhost(entry: string): void {
  const rule = parseRule(entry);
  if (rule?.kind !== "name" || rule.name !== "localhost") return;
  const place = `${HOST_NAME}:${rule.port ?? "PORT"}`;
  throw new VibeboxError(
    "usage",
    `${quote(entry)} cannot be allowed, since localhost in the sandbox is the sandbox itself`,
    `For a server on the host, run \`vibebox network allow ${place}\`, and connect to ${place}.`,
  );
}

/** Records the hosts, and hands them to the sandbox if it is running. Returns the plan that has them. */
async function applyHosts(project: ProjectContext, id: string, hosts: string[], listener: Listener): Promise<Plan> {
  recordAllowedHosts(id, hosts);
  const [isRunning, plan] = [await reloadSandbox(id, listener), await loadPlan(project)];
  if (isRunning && unapproved(id, plan).length)
    throw new VibeboxError(
      "approval_required",
      "the change is saved, but the running sandbox does not have it yet, since an edit to its config waits for approval",
      "Run `vibebox allow`, or take that edit back.",
    );
  return plan;
}

/** Returns the entries as they were understood, and why any of them is still refused. */
export async function allowHosts(
  project: ProjectContext,
  texts: string[],
  listener: Listener,
): Promise<{ entries: string[]; stillRefused: string[] }> {
  const entries = entriesOf(texts);
  for (const entry of entries) rejectLocalhost(entry);
  const id = claimId(project.directory);
  const plan = await applyHosts(project, id, [...new Set([...allowedHosts(id), ...entries])], listener);
  const policy = compilePolicy(plan.network);
  const stillRefused = entries.flatMap((entry) => {
    const rule = parseRule(entry);
    const deny = rule && policy.deny.find((one) => one.requests && covers(one, rule));
    if (deny) return `${entry} is still refused, since network.deny has ${quote(deny.text)}`;
    const decision =
      (rule?.kind === "name" || policy.mode === "off") &&
      decideName(policy, rule?.kind === "name" ? rule.name : entry, rule?.port);
    return decision && !decision.allowed
      ? `${entry} is still refused, since ${decision.reason}; to change that: ${decision.fix}`
      : [];
  });
  return { entries, stillRefused };
}

export async function forgetHosts(project: ProjectContext, texts: string[], listener: Listener): Promise<void> {
  const [entries, id] = [entriesOf(texts), claimId(project.directory)];
  const allowed = allowedHosts(id);
  const unknown = entries.find((entry) => !allowed.includes(entry));
  if (unknown)
    throw new VibeboxError(
      "not_found",
      `\`network allow\` has not allowed ${unknown}`,
      `It has allowed: ${allowed.join(", ") || "nothing"}.`,
    );
  const kept = allowed.filter((entry) => !entries.includes(entry));
  await applyHosts(project, id, kept, listener);
}

export interface NetworkRefusal {
  host: string;
  port?: number;
  method?: string;
  path?: string;
  reason?: string;
  fix?: string;
  toAllow?: string;
  /** Whether it gave no notice, as for an agent's telemetry. */
  quiet: boolean;
  /** Whether the rules in force allow it. */
  allowedNow: boolean;
  count: number;
  /** Of the last one. */
  time: string;
}

export interface NetworkList extends Omit<Plan["network"], "ports"> {
  /** What the standard mode adds to `allow`. Empty in any other. */
  standard: string[];
  /** The newest first. */
  refused: NetworkRefusal[];
}

async function refusalsOf(project: ProjectContext, policy: Policy): Promise<NetworkRefusal[]> {
  const found = new Map<string, Omit<NetworkRefusal, "allowedNow">>();
  for await (const entry of readLogs(project, { sources: ["network"] })) {
    if (entry.source !== "network" || entry.verdict !== "refused") continue;
    const { host, port, method, path, reason, fix, toAllow, quiet = false, time } = entry;
    const key = JSON.stringify([host, port, toAllow ?? reason]);
    const count = (found.get(key)?.count ?? 0) + 1;
    found.delete(key);
    found.set(key, { host, port, method, path, reason, fix, toAllow, quiet, count, time });
  }
  const all = [...found.values()].reverse();
  const connected = new Set(all.flatMap(({ host, port }) => (port ? host : [])));
  // The lookup that led to a refused request says nothing more.
  return all
    .filter(({ host, port, quiet }) => port || !quiet || !connected.has(host))
    .slice(0, MAX_LISTED_REFUSALS)
    .map((refusal) => ({ ...refusal, allowedNow: isLifted(policy, refusal) }));
}

/** The rules of the running sandbox, or else those of the config. */
export async function listNetwork(project: ProjectContext): Promise<NetworkList> {
  const { plan } = await plansOf(project, findId(project.directory));
  const { mode, allow, deny, hostPorts } = plan.network;
  const extras = standardExtras(plan);
  const policy = compilePolicy(plan.network, await hostRegistries(), extras);
  const own = policy.registries.map(({ host, port }) => `read ${authority(host, port)}`);
  const standard = mode === "standard" ? [...new Set([...STANDARD, ...own, ...extras])] : [];
  return { mode, allow, deny, hostPorts, standard, refused: await refusalsOf(project, policy) };
}
