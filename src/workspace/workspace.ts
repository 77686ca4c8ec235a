// All that a running sandbox sees of the host: the exports, their masks, and the watch over them.
import path from "node:path";
import type { Export, Mask } from "../machine/driver.ts";
import type { Plan } from "../plan/plan.ts";
import { AgentFolder } from "./agent-folder.ts";
import { type Change, Changes } from "./changes.ts";
import { type GuardEvents, ProjectGuard } from "./guard.ts";

export class Workspace {
  readonly exports: Export[];
  readonly masks: Promise<Mask[]>;
  private readonly plan: Plan;
  private readonly agents: AgentFolder[] = [];
  private readonly changes: Changes;
  private readonly guard: ProjectGuard;

  constructor(id: string, plan: Plan, events: GuardEvents) {
    this.plan = plan;
    const guarded = new Map<string, AgentFolder>();
    this.exports = plan.shares.map(({ agent, ...share }) => {
      const plain = { source: share.host, kind: share.kind, writable: share.mode === "read-write", grafts: [] };
      if (!agent) return plain;
      const folder = guarded.get(agent) ?? new AgentFolder(id, plan, { ...share, agent });
      guarded.set(agent, folder);
      return plain.writable
        ? folder.export
        : {
            ...folder.export,
            writable: false,
            grafts: folder.export.grafts.map((graft) => ({ ...graft, writable: false })),
          };
    });
    this.agents = [...guarded.values()];
    this.changes = new Changes(id);
    this.guard = new ProjectGuard(plan, this.exports, this.changes, events);
    this.masks = this.guard.start();
    this.masks.catch(() => {});
  }

  /** The agent requests that put each export in its place, outer ones first. */
  binds(exportPath: (index: number) => string): string[][] {
    const { shares, local, project } = this.plan;
    const places = [
      ...shares.map((share, index) => ["bind", exportPath(index), share.guest]),
      ...local.map((folder) => [
        "local",
        path.join("/var/lib/vibebox/local", folder),
        path.join(project.guestPath, folder),
      ]),
    ];
    return places.sort(([, , one = ""], [, , other = ""]) => one.length - other.length);
  }

  async takeChanges(): Promise<Change[]> {
    await this.guard.refresh();
    this.noteAgentEntries();
    return this.changes.takeUnreported();
  }

  /** Call once the guest can write no more. */
  async close(): Promise<void> {
    await this.guard.close();
    this.noteAgentEntries();
    this.changes.save();
    for (const agent of this.agents) agent.close();
  }

  private noteAgentEntries(): void {
    for (const entry of this.agents.flatMap((agent) => agent.newEntries().slice(0, 100))) {
      if (!this.changes.has(entry)) this.changes.add(entry, "created", true);
    }
  }
}
