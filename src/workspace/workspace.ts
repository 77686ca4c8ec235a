// All that a running sandbox sees of the host: the exports, the server that serves them, and the watch over the project.

import os from "node:os";
import path from "node:path";
import { AgentFolder } from "../agents/folder.ts";
import type { LoginSync } from "../agents/login-sync.ts";
import {
  hostPathInGuest,
  mountedShares,
  type Plan,
  physicalPath,
  projectShare,
  type Share,
  showsSettings,
  worksInProject,
} from "../config/plan.ts";
import type { Export, SavedNodes } from "../files/messages.ts";
import { gitRequests } from "../git/guest-setup.ts";
import { GitMirror } from "../git/mirror.ts";
import type { Booted } from "../guest/boot.ts";
import { GUEST_SHARES, HOST_REPOSITORIES, TRUST_TAG } from "../guest/environment.ts";
import type { GuestRequest } from "../guest/requests.ts";
import { trustFolder } from "../guest/trust.ts";
import { loadHelper } from "../host/helper.ts";
import { readUpstream } from "../store/copy-records.ts";
import { folderKey } from "../store/identity.ts";
import { predatesOverlay } from "../store/migrations/local-folders.ts";
import { instanceFolder, overlayFolder } from "../store/paths.ts";
import { errorMessage, hasCode, VibeboxError } from "../support/errors.ts";
import { makePrivateFolder, resolved } from "../support/files.ts";
import { isWithin } from "../support/paths.ts";
import { deferred, endsWithin } from "../support/time.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import { Overlay } from "../tree/overlay.ts";
import { heldEntriesOf } from "../tree/overlay-entries.ts";
import { recordAgentEntries } from "./agent-entries.ts";
import { type GuardEvents, ProjectGuard } from "./guard.ts";
import { LocalFolders, SEEDS_TAG } from "./local.ts";
import { followMovedFolders, recordHostFolders } from "./moved-folders.ts";
import { hostSuitsGuest, seedsFolder } from "./seeds.ts";
import { type SandboxIds, type ShareEvents, Shares } from "./shares.ts";

const HOST_WORK_TIMEOUT_MS = 2000;
const MIRRORS_TAG = "git";

export type WorkspaceEvents = GuardEvents & ShareEvents;

interface WorkspaceParts {
  id: string;
  plan: Plan;
  events: WorkspaceEvents;
  exports: Export[];
  agents: Map<string, AgentFolder>;
  mirrors: GitMirror[];
  shares: Shares;
  /** Whether the sandbox has so far used the host's dependency folders as they are. */
  usedHostFolders: boolean;
}

/** What a shell or an agent leaves for the user to look at. */
export interface Leftovers {
  /** The paths of the held changes. */
  held: string[];
  /** The new entries in the agents' folders, of which the user has not been told yet. */
  agentEntries: string[];
  /** The logins that wait for the user's yes, of which they have not been told yet. */
  logins: string[];
}

/** An `optional` request is for a place that a guest may have broken, and that the sandbox can do without. */
interface Bind {
  request: GuestRequest;
  optional: boolean;
}

/** An error handler for background work, where an unhandled rejection would power the sandbox off. */
const logFailure =
  (events: WorkspaceEvents, what: string) =>
  (error: unknown): void =>
    events.log(`could not ${what}: ${errorMessage(error)}`);

/** Adds the agent folders that it prepares to `agents`. */
function exportOf(ids: SandboxIds, plan: Plan, agents: Map<string, AgentFolder>, { agent, ...share }: Share): Export {
  const writable = share.mode === "read-write";
  const redacted = (name: string): string | undefined => (showsSettings(plan, name) ? undefined : name);
  if (!agent) {
    const home = resolved(os.homedir());
    const name = isWithin(home, share.host) ? `~/${path.relative(home, share.host)}` : share.host;
    const settingsName = share.role === "setup" ? redacted(name) : undefined;
    return { tag: share.tag, source: share.host, kind: share.kind, writable, submounts: [], settingsName };
  }
  const folder = agents.get(agent) ?? AgentFolder.prepare(ids, plan, { ...share, agent });
  agents.set(agent, folder);
  const submounts = folder.export.submounts.map((submount) => ({
    ...submount,
    writable: writable && submount.writable,
    settingsName: submount.settingsName && redacted(submount.settingsName),
  }));
  return { ...folder.export, tag: share.tag, writable: writable && folder.export.writable, submounts };
}

export class Workspace {
  readonly shares: Shares;
  private readonly prepared = deferred();
  /** Settles once the project has been walked, and the git mirrors are filled. The guest sees nothing before that. */
  readonly ready = this.prepared.promise;
  private readonly parts: WorkspaceParts;
  private readonly guard: ProjectGuard;
  private local: LocalFolders | undefined;

  /** Prepares the exports, and starts the file server, the walk and the git mirrors, which continue during the boot. */
  static start(ids: SandboxIds, plan: Plan, helper: string, events: WorkspaceEvents): Workspace {
    const { id } = ids;
    loadHelper(helper);
    // A job's plan may be hours old, and a shared path may have been replaced by a symlink since it was approved.
    const swapped = plan.shares.find(({ host }) => resolved(host) !== host);
    if (swapped)
      throw new VibeboxError(
        "approval_required",
        `${swapped.host} now leads to ${resolved(swapped.host)}, which was not approved`,
        "Restore the path, or put its new target in box.mounts and run `vibebox allow`.",
      );
    const agents = new Map<string, AgentFolder>();
    const exports = plan.shares.map((share) => exportOf(ids, plan, agents, share));
    const mirrorsFolder = path.join(instanceFolder(id), "git");
    const pinnedHead = worksInProject(plan) ? undefined : (key: string) => readUpstream(ids.projectId, id).heads[key];
    const mirrors = plan.git.repositories.map((repository) =>
      GitMirror.create(mirrorsFolder, plan, repository, {
        onError: logFailure(events, `mirror the repository ${repository.top}`),
        pinnedHead,
      }),
    );
    const submounts = mirrors.flatMap((mirror) => mirror.submounts());
    if (submounts.length)
      exports.push({ tag: MIRRORS_TAG, source: mirrorsFolder, kind: "folder", writable: false, submounts });
    const seeds = resolved(makePrivateFolder(seedsFolder(id)));
    exports.push({ tag: SEEDS_TAG, source: seeds, kind: "folder", writable: false, submounts: [], isSeeds: true });
    exports.push({ tag: TRUST_TAG, source: resolved(trustFolder(id)), kind: "folder", writable: false, submounts: [] });
    const usedHostFolders = predatesOverlay(id);
    new Overlay(overlayFolder(id)).prepare();
    followMovedFolders(overlayOf(id), plan.project.directory);
    const shares = Shares.load(ids, plan, events);
    const workspace = new Workspace({ id, plan, events, exports, agents, mirrors, shares, usedHostFolders });
    shares.startServer(exports, helper);
    workspace.startWatching();
    return workspace;
  }

  private constructor(parts: WorkspaceParts) {
    const { id, plan, events, shares } = parts;
    this.parts = parts;
    this.shares = shares;
    this.guard = new ProjectGuard(id, plan, shares, {
      notice: events.notice,
      log: events.log,
      changed: (relative) => {
        this.local?.changed(relative);
        events.changed(relative);
      },
    });
  }

  /** Changes when the host replaces an exported folder. A saved guest's mount of that folder would be stale. */
  stamp(): unknown {
    return this.parts.exports.map(({ source, kind, writable }) => [
      source,
      writable,
      kind === "folder" && folderKey(source),
    ]);
  }

  /** Gives the guest its shares. `saved` is set for a resumed guest, which has mounted them already. */
  async attachGuest({ guest, machine }: Booted, saved: SavedNodes | undefined): Promise<void> {
    const { id, plan, events, usedHostFolders } = this.parts;
    const { shares, guard } = this;
    let isStarted = false;
    const local = LocalFolders.load({
      ...{ id, plan, guest, shares, notice: events.notice, takeFound: () => guard.takeDiskFolders() },
      isSeeded: () => hostSuitsGuest() || (usedHostFolders && !isStarted),
    });
    this.local = local;
    await shares.serve(guest, machine.filesPort, guard, saved);
    await local.resumeSeeds();
    const binds = this.binds(saved ? [] : [local.startRequest()]);
    this.shares.setMountPoints(this.mountPointsOf(binds));
    await Promise.all(
      (saved ? [] : binds).map(({ request, optional }) =>
        guest.request(request).catch((error: unknown) => {
          if (!optional || !hasCode(error, "guest_failed")) throw error;
          events.notice(`${errorMessage(error)}; the sandbox starts without it`);
        }),
      ),
    );
    await local.start();
    isStarted = true;
  }

  /** Settles once the git mirrors and the local folders have followed the host's changes so far. */
  async settled(): Promise<void> {
    // Time out, so that a hung guest cannot block an attach.
    const local =
      this.local &&
      endsWithin(
        HOST_WORK_TIMEOUT_MS,
        this.guard.settled().then(() => this.local?.update()),
      );
    await Promise.all([local, ...this.parts.mirrors.map((mirror) => mirror.settled())]);
  }

  /** Settles once a new command would read what the host has written so far. */
  async sync(): Promise<void> {
    // Time out, since a guest that writes without a pause keeps the guard busy.
    await endsWithin(HOST_WORK_TIMEOUT_MS, this.guard.settled());
    await this.shares.sync();
  }

  get mirrors(): readonly GitMirror[] {
    return this.parts.mirrors;
  }

  /** The keys of the repositories for which the host has git filters set up. */
  repositoriesWithFilters(): string[] {
    return this.parts.mirrors.filter((mirror) => mirror.hasFilters).map((mirror) => mirror.key);
  }

  logins(): LoginSync[] {
    return [...this.parts.agents.values()].map(({ login }) => login);
  }

  takeLeftovers(): Omit<Leftovers, "logins"> {
    const { id, plan } = this.parts;
    const held = heldEntriesOf(overlayOf(id), plan.project.directory);
    return { held: held.map((entry) => entry.path), agentEntries: this.recordAgentEntries(true) };
  }

  /** Call only after the guest has stopped writing. */
  async close(): Promise<void> {
    const { id, plan, mirrors, agents } = this.parts;
    for (const part of [...mirrors, this.guard]) part.close();
    await this.local?.close();
    await this.shares.close();
    recordHostFolders(overlayOf(id), plan.project.directory);
    this.recordAgentEntries(false);
    for (const agent of agents.values()) await agent.close();
  }

  private startWatching(): void {
    const { mirrors, events } = this.parts;
    // A guest can plant a broken repository as a submodule, which must not block the start.
    const mirrored = mirrors.map((mirror) =>
      mirror
        .start()
        .catch((error: unknown) =>
          events.notice(`git will not work in ${mirror.repository.top}, since ${errorMessage(error)}`),
        ),
    );
    Promise.all([this.guard.start(), ...mirrored]).then(() => this.prepared.resolve(), this.prepared.reject);
  }

  /** The guestd requests that mount each export at its place, outer paths first. */
  private binds(afterProject: GuestRequest[]): Bind[] {
    const { plan, mirrors } = this.parts;
    const { shares, project } = plan;
    const [physical, atHostPath] = [physicalPath(plan), hostPathInGuest(plan)];
    const sourceOf = (share: Share): string => `${GUEST_SHARES}/${share.tag}`;
    const places = [
      ...mountedShares(plan).map((share) => ({ source: sourceOf(share), path: share.guest, mode: share.mode })),
      ...(mirrors.length
        ? [{ source: `${GUEST_SHARES}/${MIRRORS_TAG}`, path: HOST_REPOSITORIES, mode: "read-only" }]
        : []),
    ].sort((one, other) => one.path.length - other.path.length);
    const bind = (request: GuestRequest, optional = false): Bind => ({ request, optional });
    return [
      bind({ type: "link", path: project.guestPath, target: physical === project.guestPath ? "" : physical }),
      bind({ type: "bind", source: sourceOf(projectShare(plan)), path: physical }),
      ...afterProject.map((request) => bind(request, true)),
      ...places.flatMap(({ mode, ...place }) => {
        const optional =
          isWithin(project.guestPath, place.path) ||
          shares.some(({ role, guest }) => role === "setup" && guest === place.path);
        const readOnly = mode === "read-only" ? [bind({ type: "read-only", path: place.path }, optional)] : [];
        return [bind({ type: "bind", ...place }, optional), ...readOnly];
      }),
      ...gitRequests(plan).map((request) => bind(request, true)),
      // Last, since this copies every mount in the project.
      ...(atHostPath ? [bind({ type: "bind", source: physical, path: atHostPath }, true)] : []),
    ];
  }

  /** The paths in the shares that the guest has mounted something on, as the file server knows them. */
  private mountPointsOf(binds: Bind[]): string[] {
    const { plan } = this.parts;
    const places = binds.flatMap(({ request }) => (request.type === "bind" ? request.path : []));
    return plan.shares.flatMap((share) =>
      [share.guest, ...(share.role === "project" ? [physicalPath(plan)] : [])].flatMap((top) =>
        places.flatMap((place) => (isWithin(top, place) ? path.join(`/${share.tag}`, path.relative(top, place)) : [])),
      ),
    );
  }

  private recordAgentEntries(reports: boolean): string[] {
    const { id, agents } = this.parts;
    return recordAgentEntries(
      id,
      [...agents.values()].flatMap((agent) => agent.newEntries().slice(0, 100)),
      reports,
    );
  }
}
