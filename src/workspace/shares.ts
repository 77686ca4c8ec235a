// Runs one sandbox's file server, keeps the guest's commands in order with the host's edits, and reports for the server.
import type { Socket } from "node:net";
import path from "node:path";
import { kindRulesOf, type Plan } from "../config/plan.ts";
import { FileServerProcess } from "../files/client.ts";
import { descriptorBudget, watchBudget } from "../files/host-facts.ts";
import { jailedFolders, rootsOf } from "../files/jail.ts";
import type {
  Commands,
  Endangered,
  Export,
  GuestWrite,
  KeepAnswer,
  Question,
  Root,
  SavedNodes,
  ServerEvent,
} from "../files/messages.ts";
import type { Guest } from "../guest/client.ts";
import { GUEST_SHARES } from "../guest/environment.ts";
import type { KindFacts } from "../policy/kinds.ts";
import { MARKER } from "../policy/paths.ts";
import type { ProtectedPaths } from "../policy/shares.ts";
import { folderKey } from "../store/identity.ts";
import { instanceFolder, overlayFolder } from "../store/paths.ts";
import { takeUnshown } from "../store/shown.ts";
import { errorMessage, hasCode, type VibeboxError } from "../support/errors.ts";
import { makePrivateFolder, resolved } from "../support/files.ts";
import { quote } from "../support/text.ts";
import { endsWithin } from "../support/time.ts";
import { ignoresCase } from "../tree/case.ts";
import type { SecretFile } from "../tree/secret-views.ts";
import { readGuestRepositories, repositoryIdentityOf, writeGuestRepositories } from "./share-record.ts";
import { SingleFiles } from "./single-files.ts";

/** How long a command, and then input to a running one, waits for a guest that is slow to update its cache. */
const COMMAND_WAIT_MS = 30_000;
const INPUT_WAIT_MS = 1000;
const REPORT_WAIT_MS = 5000;
const MAX_REDACTION_NOTICES = 5;

const UNWATCHED = {
  network: "are on a file system that does not report changes, such as a network drive",
  limit: "cannot be watched, since the host has run out of file watchers (see fs.inotify.max_user_watches)",
  broken: "cannot be watched, since macOS reports no changes to vibebox (`vibebox doctor --self-test` says more)",
};

export const SERVER_LOST = "the sandbox cannot reach your files any more; run `vibebox restart`";

export interface ShareEvents {
  notice(line: string): void;
  /** Writes a line to the supervisor's log. */
  log(line: string): void;
  /** Undefined means that the guest has made changes that are not known. */
  guestWrote(writes: GuestWrite[] | undefined): void;
  readRedacted?(path: string): void;
  keeper: UndoKeeper;
}

/** Keeps the old versions that undo needs. */
export interface UndoKeeper {
  before(change: Endangered): Promise<KeepAnswer>;
  followCheckpoints(onCheckpoint: () => void): void;
  /** Calls `onCheckpoint` at once, if one has been taken that it has not been called for. */
  checkForCheckpoint(): void;
}

/** What the server's policy needs to be told. */
export interface Protection {
  protectedPaths(): ProtectedPaths;
  kindFacts(): KindFacts;
  followGit(): Promise<void>;
  symlinksPlaced(files: string[]): ProtectedPaths;
}

/** A sandbox's own id, and that of its project, which for a copy is another. */
export interface SandboxIds {
  id: string;
  projectId: string;
}

export class Shares {
  private readonly id: string;
  private readonly projectId: string;
  private readonly plan: Plan;
  private readonly events: ShareEvents;
  private guestRepositories: string[];
  private server: FileServerProcess | undefined;
  private roots: Root[] = [];
  private markerFolder: string | undefined;
  private folders = { scratchFolder: "", overlayFolder: "" };
  private singleFiles: SingleFiles | undefined;
  private protection: Protection | undefined;
  private isServing = false;
  private redactionNotices = 0;
  private readonly saidRedacted = new Set<string>();
  private heldInput: (() => void)[] | undefined;

  static load(ids: SandboxIds, plan: Plan, events: ShareEvents): Shares {
    return new Shares(ids, plan, events, readGuestRepositories(ids.id));
  }

  private constructor({ id, projectId }: SandboxIds, plan: Plan, events: ShareEvents, guestRepositories: string[]) {
    this.id = id;
    this.projectId = projectId;
    this.plan = plan;
    this.events = events;
    this.guestRepositories = guestRepositories;
  }

  get isLost(): boolean {
    return this.server?.isRunning === false;
  }

  /** Starts the server's process, so that it is ready by the time that the guest is. */
  startServer(exports: Export[], helper: string): void {
    const { project, guarded } = this.plan;
    const inProject = [".git", MARKER].map((name) => path.join(project.directory, name));
    const denied = [...inProject.filter((file) => !this.isGuestRepository(file)), ...guarded.hidden];
    this.roots = rootsOf(exports);
    const ownFolder = (name: string): string => resolved(makePrivateFolder(path.join(instanceFolder(this.id), name)));
    if (process.platform === "darwin") this.markerFolder = ownFolder("markers");
    else this.singleFiles = new SingleFiles(this.roots);
    this.folders = { scratchFolder: ownFolder("open-files"), overlayFolder: resolved(overlayFolder(this.id)) };
    const { roots, folders, markerFolder } = this;
    this.server = FileServerProcess.start(
      { roots, denied, helper, ...folders, markerFolder, descriptorSocket: this.singleFiles?.serverSocket },
      (event) => (event.type === "question" ? void this.answer(event) : this.onEvent(event)),
    );
  }

  /** Hands the VM's port to the server. A fresh guest then mounts the shares, and a resumed one goes on using them. */
  async serve(guest: Guest, port: Socket, protection: Protection, saved: SavedNodes | undefined): Promise<void> {
    const server = this.server as FileServerProcess;
    const { project, hide, shares, cache } = this.plan;
    const options = {
      ...{ project: project.directory, projectIdentity: folderKey(project.directory) ?? "", hide },
      ignoresCase: shares.some(({ host, kind }) => kind === "folder" && ignoresCase(host)),
      ...{
        roots: this.roots,
        guestRepositories: this.guestRepositories,
        cache,
        keepsVersions: true,
      },
      ...{ watchBudget: watchBudget(), descriptorBudget: descriptorBudget() },
      ...{ ...jailedFolders(this.folders), markerFolder: this.markerFolder },
      ...{ origin: project.origin, projectId: this.projectId, kindRules: kindRulesOf(this.plan) },
    };
    // Until the first reply, this process could still read from the port, so the guest must stay silent.
    // A socket that was handed over never closes by itself, and Node would wait for that before it reports the VM's exit.
    await server.call("connect", null, port).finally(() => port.destroy());
    const started = server.call("start", {
      options: { ...options, protectedPaths: protection.protectedPaths(), kindFacts: protection.kindFacts() },
      saved,
    });
    this.isServing = true;
    this.protection = protection;
    this.events.keeper.followCheckpoints(() => void this.tell("checkpointTaken", null));
    this.singleFiles?.start((view) => void this.tell("fileReplaced", view));
    await started;
    void server.ended.then((failure) => this.isServing && this.onLost(guest, failure));
    if (!saved) await guest.request({ type: "mount-shares", path: GUEST_SHARES });
  }

  /** Before `serve`, the paths go with that call instead. */
  protect(paths: ProtectedPaths): void {
    void this.tell("protect", paths);
  }

  setKindFacts(facts: KindFacts): void {
    void this.tell("kindFacts", facts);
  }

  /** Fails if the server has ended. */
  ask<Name extends "adoptFolders" | "drop" | "unfinishedSeeds">(
    name: Name,
    argument: Commands[Name][0],
  ): Promise<Commands[Name][1]> {
    return (this.server as FileServerProcess).call(name, argument);
  }

  setMountPoints(views: string[]): void {
    void this.tell("mountPoints", views);
  }

  /** Settles once the guest will read what the host has written so far. */
  async sync(): Promise<void> {
    await endsWithin(COMMAND_WAIT_MS, this.syncServer());
  }

  /** Runs `send` once the guest will read what the host has written so far. Calls stay in order. */
  readonly afterSync = (send: () => void): void => {
    // On macOS each sync takes 50 ms or more, which is too slow for typing.
    if (process.platform === "darwin") send();
    else if (this.heldInput) this.heldInput.push(send);
    else void this.releaseInput(send);
  };

  /** Settles once `guestWrote` and `isGuestRepository` cover all that the guest has done so far. */
  async reported(): Promise<void> {
    if (!(await endsWithin(REPORT_WAIT_MS, this.tell("report", null)))) this.events.guestWrote(undefined);
  }

  isGuestRepository(file: string): boolean {
    return this.guestRepositories.includes(repositoryIdentityOf(file) ?? "");
  }

  suspend(): Promise<SavedNodes> {
    return (this.server as FileServerProcess).call("suspend", null);
  }

  async close(): Promise<void> {
    await this.reported();
    this.isServing = false;
    this.singleFiles?.close();
    await this.server?.kill();
  }

  private syncServer(): Promise<void> {
    this.singleFiles?.check();
    this.events.keeper.checkForCheckpoint();
    return this.tell("sync", null);
  }

  /** A failure is left unhandled on purpose, which stops the sandbox. */
  private async answer(question: Question): Promise<void> {
    const answer =
      question.name === "keep"
        ? await this.events.keeper.before(question.argument)
        : question.name === "followGit"
          ? await this.protection?.followGit()
          : this.protection?.symlinksPlaced(question.argument);
    await this.tell("answer", { question: question.id, answer });
  }

  /** A server that has ended is reported by `onLost`. */
  private async tell(...call: Parameters<FileServerProcess["call"]>): Promise<void> {
    if (!this.isServing) return;
    await this.server?.call(...call).catch((error: unknown) => {
      if (!hasCode(error, "sandbox_lost")) throw error;
    });
  }

  private async releaseInput(first: () => void): Promise<void> {
    for (let sends = [first]; sends.length; sends = this.heldInput) {
      this.heldInput = [];
      await endsWithin(INPUT_WAIT_MS, this.syncServer());
      for (const send of sends) send();
    }
    this.heldInput = undefined;
  }

  private onLost(guest: Guest, failure: VibeboxError): void {
    this.events.guestWrote(undefined);
    for (const line of failure.details) this.events.log(line);
    this.events.notice(`${failure.message}, so ${SERVER_LOST}`);
    guest
      .request({ type: "abort-shares" })
      .catch((error: unknown) =>
        this.events.log(`could not end the guest's use of the shares: ${errorMessage(error)}`),
      );
  }

  private onEvent(event: ServerEvent): void {
    const { notice } = this.events;
    if (event.type === "guest-changed") {
      this.events.guestWrote(event.writes);
    } else if (event.type === "guest-changed-many") {
      this.events.guestWrote(undefined);
    } else if (event.type === "guest-repositories") {
      this.recordRepositories(event.identities);
    } else if (event.type === "disk-full") {
      notice("the host's disk is full, so the sandbox's writes to your files are failing; free some space");
    } else if (event.type === "unwatched") {
      notice(`some shared folders ${UNWATCHED[event.cause]}. The sandbox does not cache those, so they are slower`);
    } else {
      this.events.readRedacted?.(event.file.path);
      this.sayRedacted(event.file);
    }
  }

  private sayRedacted({ path: file, showEntry = file.replace(/[*?[\]{}\\]/g, "\\$&") }: SecretFile): void {
    if (this.redactionNotices >= MAX_REDACTION_NOTICES || this.saidRedacted.has(file)) return;
    this.saidRedacted.add(file);
    const line = `the sandbox read ${file.slice(0, 200)}, and got it without its secrets. To let it use one without seeing it, name the variable under [secrets]; to show it the file, add ${quote(showEntry)} to box.show in vibebox.toml`;
    for (const unshown of takeUnshown(this.id, [line])) {
      this.redactionNotices++;
      this.events.notice(unshown);
    }
  }

  private recordRepositories(identities: string[]): void {
    this.guestRepositories = identities;
    try {
      writeGuestRepositories(this.id, identities);
    } catch (error) {
      // On a full disk the record still holds in memory.
      this.events.log(`could not save the record of the guest's repositories: ${errorMessage(error)}`);
    }
  }
}
