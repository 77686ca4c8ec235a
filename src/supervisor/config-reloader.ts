// Reloads the project's config while the sandbox runs.
import { forkPlan } from "../config/copy-plan.ts";
import { needsRestart } from "../config/plan.ts";
import { unapproved } from "../project/approval.ts";
import { type ConfigTexts, configName, readConfigTexts } from "../project/config-file.ts";
import { loadPlan } from "../project/facts.ts";
import type { ProjectContext } from "../project/find.ts";
import { toReport } from "../support/errors.ts";
import { Mutex } from "../support/mutex.ts";
import type { PlanSource } from "./plan-source.ts";
import type { Sandbox } from "./sandbox.ts";

export class ConfigReloader {
  /** Whether the config has a change that applies only after a fresh boot. */
  needsReboot = false;
  private readonly source: PlanSource;
  private readonly sandbox: Sandbox;
  private lastRead: string | undefined;
  private notices: string[] = [];
  private readonly mutex = new Mutex();

  constructor(source: PlanSource, sandbox: Sandbox, project: ProjectContext) {
    this.source = source;
    this.sandbox = sandbox;
    this.lastRead = source.text === undefined ? undefined : `${project.configPath}\0${JSON.stringify(source.text)}`;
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
    const { projectId, fork } = this.source;
    const ofProject = await loadPlan(project, text);
    const wanted = fork ? forkPlan(ofProject, fork) : ofProject;
    const stop = fork ? `vibebox job cancel ${fork.name}` : "vibebox stop";
    const name = configName(project);
    const keys = needsRestart(this.sandbox.plan, wanted);
    const restart = keys.length
      ? [`${name} changed: ${keys.join(", ")} will apply after a restart; run \`${stop}\`, and enter again`]
      : [];
    this.needsReboot = keys.length > 0;
    const unapprovedAccess = unapproved(projectId, ofProject);
    if (unapprovedAccess.length)
      return [
        `${name} now lets the sandbox ${unapprovedAccess.join("; ")}. None of the change applies before \`vibebox allow\``,
        ...restart,
      ];
    await this.sandbox.update(wanted, hostEnv);
    return restart;
  }
}
