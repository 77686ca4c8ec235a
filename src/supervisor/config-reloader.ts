// Loads the project's config at the start, and reloads it while the sandbox runs.
import { needsRestart, type Plan } from "../config/plan.ts";
import { recordApproval, requireApproval, unapproved } from "../project/approval.ts";
import { type ConfigTexts, configName, createConfigIfMissing, readConfigTexts } from "../project/config-file.ts";
import { loadPlan } from "../project/facts.ts";
import type { ProjectContext } from "../project/find.ts";
import { writeMarker } from "../store/marker.ts";
import { touchSession } from "../store/sessions.ts";
import { toReport } from "../support/errors.ts";
import { Mutex } from "../support/mutex.ts";
import type { Sandbox } from "./sandbox.ts";

/** Loads the plan, throws unless it is approved, and records the session. */
export async function loadApprovedPlan(
  id: string,
  project: ProjectContext,
): Promise<{ plan: Plan; text: ConfigTexts }> {
  const text = readConfigTexts(project);
  const plan = await loadPlan(project, text);
  requireApproval(id, plan);
  createConfigIfMissing(project);
  recordApproval(id, plan);
  writeMarker(project.directory, touchSession(id, project.directory));
  return { plan, text };
}

export class ConfigReloader {
  /** Whether the config has a change that applies only after a fresh boot. */
  needsReboot = false;
  private readonly id: string;
  private readonly sandbox: Sandbox;
  private lastRead: string | undefined;
  private notices: string[] = [];
  private readonly mutex = new Mutex();

  /** `text` is undefined for a job, whose plan never changes. */
  constructor(id: string, sandbox: Sandbox, project: ProjectContext, text: ConfigTexts | undefined) {
    this.id = id;
    this.sandbox = sandbox;
    this.lastRead = text === undefined ? undefined : `${project.configPath}\0${JSON.stringify(text)}`;
  }

  /**
   * Applies the config changes that are approved and need no restart, and returns notices for the others. An unchanged
   * file costs one read.
   */
  async reload(project: ProjectContext, hostEnv: NodeJS.ProcessEnv, force = false): Promise<string[]> {
    await this.read(project, hostEnv, force || this.notices.length > 0);
    return [...this.notices, ...(await this.sandbox.network.updateSecrets(this.sandbox.plan, hostEnv))];
  }

  /** Like `reload`, but returns notices only if the file has changed since the last read. */
  async reloadIfChanged(project: ProjectContext, hostEnv: NodeJS.ProcessEnv): Promise<string[]> {
    return (await this.read(project, hostEnv, false)) ? this.notices : [];
  }

  /** Returns whether the file has changed since the last read. */
  private read(project: ProjectContext, hostEnv: NodeJS.ProcessEnv, force: boolean): Promise<boolean> {
    return this.mutex.run(async () => {
      const before = this.lastRead;
      if (before === undefined) return false;
      try {
        const text = readConfigTexts(project);
        this.lastRead = `${project.configPath}\0${JSON.stringify(text)}`;
        if (force || this.lastRead !== before) this.notices = await this.apply(project, text, hostEnv);
      } catch (error) {
        const { message, hint = "" } = toReport(error);
        this.notices = [`the sandbox keeps the config that it has, since ${message}. ${hint}`.trim()];
      }
      return this.lastRead !== before;
    });
  }

  private async apply(project: ProjectContext, text: ConfigTexts, hostEnv: NodeJS.ProcessEnv): Promise<string[]> {
    const wanted = await loadPlan(project, text);
    const name = configName(project);
    const keys = needsRestart(this.sandbox.plan, wanted);
    const restart = keys.length
      ? [`${name} changed: ${keys.join(", ")} will apply after a restart; run \`vibebox stop\`, and enter again`]
      : [];
    this.needsReboot = keys.length > 0;
    const unapprovedAccess = unapproved(this.id, wanted);
    if (unapprovedAccess.length)
      return [
        `${name} now lets the sandbox ${unapprovedAccess.join("; ")}. None of the change applies before \`vibebox allow\``,
        ...restart,
      ];
    await this.sandbox.update(wanted, hostEnv);
    return restart;
  }
}
