// The file server: answers one guest's FUSE requests from the host's files. docs/files.md explains the design.
import fs from "node:fs";
import type { Duplex } from "node:stream";
import { LRUCache } from "lru-cache";
import { descriptorPath } from "../support/confined.ts";
import { isDiskFull } from "../support/errors.ts";
import { type Deferred, deferred, endsWithin } from "../support/time.ts";
import { withReadable } from "./contents.ts";
import { errnoOf, Refusal, unlessFailed } from "./errno.ts";
import { GuestChanges } from "./guest-changes.ts";
import { HostChanges } from "./host-changes.ts";
import { Listings } from "./listing.ts";
import { LockWaits } from "./locks.ts";
import { FsEventsWatcher } from "./mac-watcher.ts";
import type { SavedNodes, ServerEvent, ServerOptions, Supervisor } from "./messages.ts";
import { follow } from "./moves.ts";
import { answerNameRequest, MAX_RETRYING, type NameRequestParts } from "./name-requests.ts";
import { NameChanges } from "./names.ts";
import type { FileNode } from "./nodes.ts";
import { Outbox } from "./outbox.ts";
import { OverlayChanges } from "./overlay-changes.ts";
import { OwnFiles } from "./own-files.ts";
import { answerLookup, attributesOf, flush, freeSpace, read, readLink } from "./reads.ts";
import { Renames } from "./renames.ts";
import { Replays } from "./replays.ts";
import { attributesReply, EMPTY, initReply, openReply, writtenReply } from "./replies.ts";
import { parseRequest, type Request, RequestReader } from "./requests.ts";
import { MAX_QUESTIONS, NotYet, Safekeeping } from "./safekeeping.ts";
import { removeCopies, restoreNodes, saveNodes } from "./saved-nodes.ts";
import { SeedWaits } from "./seed-waits.ts";
import { TrackedSecrets } from "./tracked-secrets.ts";
import { Tree } from "./tree.ts";
import { InotifyWatcher, type Watcher, type WatchListener } from "./watcher.ts";
import { Writes } from "./writes.ts";

const CHECK_INTERVAL_MS = 2000;
/** With more nodes than this, the guest is asked to forget those that it does not use. */
const CROWDED_NODES = 300_000;
/** While this many replies are delayed, the server reads no more requests. */
const MAX_DELAYED = 64;
/** An earlier notification may be waiting for a page that this very request has locked. */
const OTHER_SPELLING_WAIT_MS = 1000;
/** Each turn's receipt names the redacted files that it read, and a turn takes longer than this to begin. */
const REPEAT_READ_MS = 100;

type Reply = Buffer | Promise<Buffer> | undefined;

export class FileServer {
  readonly tree: Tree;
  readonly guestChanges: GuestChanges;
  readonly safekeeping: Safekeeping;
  readonly overlayChanges: OverlayChanges;
  readonly seeds: SeedWaits;
  private readonly own: OwnFiles;
  private readonly stream: Duplex;
  private readonly options: ServerOptions;
  private readonly supervisor: Supervisor;
  private readonly outbox: Outbox;
  private readonly watcher: Watcher;
  private readonly hostChanges: HostChanges;
  private readonly parts: NameRequestParts;
  private readonly listings: Listings;
  private readonly replays: Replays;
  private readonly reader = new RequestReader();
  /** Requests that wait because the guest has not read the earlier replies. */
  private backlog: Buffer[] = [];
  private readonly delayed = new Set<Promise<void>>();
  private readonly reported = new Set<string>();
  /** The descriptor of each file that is shared by itself, and that the host has replaced. */
  private readonly replacements = new Map<string, number>();
  private paused: Deferred<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private isAskingWhatIsInUse = false;
  /** No request is answered while a folder moves entry by entry, or the policy is being brought up to date. */
  private policyUpdate: Promise<unknown> | undefined;

  constructor(stream: Duplex, options: ServerOptions, supervisor: Supervisor) {
    this.stream = stream;
    this.options = options;
    this.supervisor = supervisor;
    const outbox = new Outbox(stream);
    const listener: WatchListener = {
      changed: (folder, name, change) => hostChanges.add(folder, name, change),
      lost: () => hostChanges.lost(),
      unwatched: (cause) => this.emitOnce({ type: "unwatched", cause }),
    };
    const watcher = options.markerFolder
      ? new FsEventsWatcher(listener, options.roots, options.markerFolder)
      : new InotifyWatcher(listener, options.watchBudget);
    const tree: Tree = new Tree(options, {
      watch: (node, handle, stats) => watcher.watch(node, handle, stats),
      unwatch: (node) => watcher.unwatch(node),
      covered: (parent, name) => this.overlayChanges.covered(parent, name),
      departed: (parent, name, departed) => hostChanges.add(parent, name, { isRename: true, departed }),
      arrived: (parent, name) => hostChanges.add(parent, name, { isRename: true, hasOtherNode: true }),
      folderMoved: (node) => hostChanges.folderMoved(node),
      follow: (node) => follow(tree, node),
      overBudget: () => this.askWhatIsInUse(),
    });
    const hostChanges: HostChanges = new HostChanges(tree, outbox, watcher);
    const guestChanges = new GuestChanges(options.project, tree.guestRepositories, supervisor.emit);
    const ask: Supervisor["ask"] = (name, argument) => {
      // The supervisor must know which files are the guest's own.
      guestChanges.report();
      return supervisor.ask(name, argument);
    };
    this.safekeeping = new Safekeeping(options.project, options.keepsVersions ? { ...supervisor, ask } : undefined);
    const { safekeeping } = this;
    this.overlayChanges = new OverlayChanges(tree, hostChanges, options);
    this.seeds = new SeedWaits(tree);
    const tracked = new TrackedSecrets(tree, () => supervisor.ask("followGit", null));
    const overlayChanged: OwnFiles["changed"] = (relative, by) => {
      this.overlayChanges.announce(relative, by);
      guestChanges.changedOverlay();
    };
    const own = new OwnFiles(tree, overlayChanged, tracked);
    const names = new NameChanges(tree, hostChanges, guestChanges, safekeeping, own);
    this.own = own;
    this.parts = {
      ...{ tree, outbox, names, cache: options.cache, retrying: new LRUCache<string, true>({ max: MAX_RETRYING }) },
      renames: new Renames({ tree, names, own, hostChanges, safekeeping }),
      writes: new Writes(tree, hostChanges, guestChanges, safekeeping, own),
      locks: new LockWaits(watcher, hostChanges),
    };
    this.outbox = outbox;
    this.watcher = watcher;
    this.tree = tree;
    this.hostChanges = hostChanges;
    this.guestChanges = guestChanges;
    this.listings = new Listings(tree);
    this.replays = new Replays(tree);
  }

  /** `saved` is for a resumed guest, which gets no answer before each of its nodes has been checked. */
  start(saved?: SavedNodes): void {
    if (saved) {
      restoreNodes(this.tree, saved);
      this.hostChanges.checkSome(Number.POSITIVE_INFINITY);
      this.outbox.command("resume");
    }
    removeCopies(this.tree);
    this.stream.on("drain", () => this.serveBacklog());
    this.stream.on("data", (chunk: Buffer) => {
      this.reader.push(chunk, (request) => this.backlog.push(request));
      this.serveBacklog();
    });
    this.timer = setInterval(() => {
      this.hostChanges.checkSome();
      this.overlayChanges.checkCoveredFolders();
      if (this.tree.nodes.byId.size > CROWDED_NODES) this.outbox.dropCaches();
      if (this.tree.descriptors.hasGaps) this.askWhatIsInUse();
    }, CHECK_INTERVAL_MS).unref();
  }

  /** Settles once the guest's cache holds nothing that the host has changed so far. */
  async sync(): Promise<void> {
    await this.watcher.caughtUp();
    this.overlayChanges.checkCoveredFolders();
    await this.hostChanges.settled();
  }

  /** Returns each folder that has become a mount point, with its id. */
  adoptFolders(folders: string[]): [relative: string, id: string][] {
    const { overlay, kinds } = this.tree.layers;
    return folders.flatMap((relative): [string, string][] => {
      const id = unlessFailed(() => {
        const isFree = kinds.isDiskFolder(relative) && !overlay.own(relative) && !this.tree.layers.isCovered(relative);
        return isFree ? this.own.makeMountPoint(relative) : undefined;
      });
      if (id) this.overlayChanges.announce(relative);
      return id ? [[relative, id]] : [];
    });
  }

  /** The jail still shows the old file at that path, so the new one is reached through its descriptor. */
  replaceSharedFile(view: string, fd: number): void {
    const [root, earlier] = [this.tree.roots.get(view), this.replacements.get(view)];
    if (root) root.path = descriptorPath(fd);
    if (earlier !== undefined) fs.closeSync(earlier);
    this.replacements.set(view, fd);
    const node = this.tree.nodes.at(view);
    if (node) this.hostChanges.invalidate(node);
  }

  /** Empties the guest's cache and stops the relay, so that a resumed guest asks the next server about everything. */
  async suspend(): Promise<SavedNodes> {
    this.tree.isCaching = false;
    await this.sync();
    this.stopWatching();
    await this.hostChanges.invalidateAll();
    await this.pauseRelay();
    while (this.delayed.size) await Promise.all(this.delayed);
    // The answer to this second request proves that the relay has read every reply.
    await this.pauseRelay();
    this.parts.writes.appends.finishAll();
    this.guestChanges.report();
    return saveNodes(this.tree);
  }

  close(): void {
    this.stopWatching();
    this.tree.descriptors.closeAll();
  }

  private stopWatching(): void {
    clearInterval(this.timer);
    this.watcher.close();
    this.hostChanges.close();
    this.guestChanges.report();
  }

  private pauseRelay(): Promise<void> {
    this.paused = deferred();
    this.outbox.command("pause");
    return this.paused.promise;
  }

  /** With `forMs`, the same event is emitted again after that long. */
  private emitOnce(event: ServerEvent, forMs?: number): void {
    const key = JSON.stringify(event);
    if (this.reported.has(key)) return;
    this.reported.add(key);
    if (forMs) setTimeout(() => this.reported.delete(key), forMs).unref();
    this.supervisor.emit(event);
  }

  private askWhatIsInUse(): void {
    if (!this.isAskingWhatIsInUse) this.outbox.command("listInUse");
    this.isAskingWhatIsInUse = true;
  }

  private holdOnly(ids: number[]): void {
    const { tree } = this;
    const nodes = new Set(ids.flatMap((id) => tree.nodes.byId.get(id) ?? []));
    // Holding more must not start another question before this answer has made room.
    for (const node of nodes) tree.hold(node);
    tree.descriptors.setInUse(nodes);
    this.isAskingWhatIsInUse = false;
  }

  private serveBacklog(): void {
    let served = 0;
    this.outbox.batch(() => {
      for (const request of this.backlog) {
        if (this.outbox.isFull || this.delayed.size >= MAX_DELAYED || this.policyUpdate) break;
        this.serve(request);
        served++;
      }
    });
    this.backlog = this.backlog.slice(served);
    if (this.backlog.length) this.stream.pause();
    else if (this.stream.isPaused()) this.stream.resume();
  }

  private serve(bytes: Buffer): void {
    const unique = bytes.subarray(8, 16);
    const succeed = (body: Buffer): void => this.outbox.reply(unique, 0, body);
    const fail = (error: unknown): void => {
      const errno = errnoOf(error);
      if (errno === undefined) throw error;
      if (isDiskFull(error)) this.emitOnce({ type: "disk-full" });
      this.outbox.reply(unique, errno);
    };
    try {
      const reply = this.answerOnceKept(parseRequest(bytes));
      if (!(reply instanceof Promise)) return void (reply && succeed(reply));
      const sent = reply.then(succeed, fail).then(() => {
        this.delayed.delete(sent);
        this.serveBacklog();
      });
      this.delayed.add(sent);
    } catch (error) {
      fail(error);
    }
  }

  private answerOnceKept(request: Request, questions = 0): Reply {
    try {
      return this.tree.folders.duringRequest(() => this.answer(request));
    } catch (error) {
      if (!(error instanceof NotYet)) throw error;
      return error.answered.then(async () => {
        if (questions === MAX_QUESTIONS) throw new Refusal("EBUSY");
        await this.policyUpdate;
        return this.answerOnceKept(request, questions + 1) ?? EMPTY;
      });
    }
  }

  /** Undefined for a request that gets no reply. */
  private answer(request: Request): Reply {
    const { node: id, operation, replay } = request;
    const { nodes } = this.tree;
    switch (operation.type) {
      case "init":
        return initReply(operation.maxReadahead);
      case "forget":
        for (const [forgotten, lookups] of operation.nodes) nodes.forget(forgotten, lookups);
        return undefined;
      case "acknowledge":
        return void this.outbox.acknowledge(operation.barrier);
      case "paused":
        return void this.paused?.resolve();
      case "in-use":
        return void this.holdOnly(operation.nodes);
      case "interrupt":
        // No request takes long enough to be worth cancelling.
        return undefined;
      case "release":
        return EMPTY;
      case "unsupported":
        throw new Refusal("ENOSYS");
      default: {
        const node = nodes.get(id);
        return (replay && this.replays.answer(node, operation, replay)) ?? this.answerFor(node, request);
      }
    }
  }

  private answerFor(node: FileNode, request: Request): Reply {
    const { operation } = request;
    const { tree, writes, locks } = this.parts;
    switch (operation.type) {
      case "lookup": {
        this.seeds.require(node);
        this.own.tracked.requireCurrentAt(node, operation.name);
        const { reply, isRespelt } = answerLookup(tree, node, operation.name);
        if (isRespelt) this.outbox.unlessRenameTarget(request.pid, operation.name);
        return reply;
      }
      case "getattr": {
        for (const { parent, name } of node.links) this.own.tracked.requireCurrentAt(parent, name);
        if (operation.isForRead) this.reportIfRedacted(node);
        const reply = (): Buffer => attributesReply(attributesOf(tree, node));
        return locks.waitOf(node)?.then(reply) ?? reply();
      }
      case "readdirplus":
        this.seeds.require(node);
        return this.listings.page(node, operation.cookie, operation.size);
      case "readlink":
        return readLink(tree, node);
      case "statfs":
        return freeSpace(tree, node);
      case "fsync":
        return flush(tree, node);
      case "open":
        return this.open(node);
      case "read":
        this.reportIfRedacted(node);
        return read(tree, node, operation, this.own.tracked, writes.appends.startOf(node));
      case "write":
        return this.afterOtherSpellings(node, writtenReply(writes.write(node, operation)));
      case "fallocate":
        writes.allocate(node, operation.end, operation.mode);
        return EMPTY;
      case "setattr":
        writes.setAttributes(node, operation.changes);
        return this.afterOtherSpellings(node, attributesReply(attributesOf(tree, node)));
      default: {
        const reply = answerNameRequest(this.parts, node, request);
        const needsPolicy = this.parts.names.placedSymlinks.length > 0;
        return reply instanceof Promise || needsPolicy ? this.withPolicyUpdate(reply) : reply;
      }
    }
  }

  private reportIfRedacted(node: FileNode): void {
    const file = node.secret;
    if (file && unlessFailed(() => withReadable(this.tree, node, (_fd, view) => view?.isRedacted)))
      this.emitOnce({ type: "redacted-read", file }, REPEAT_READ_MS);
  }

  /** The kernel takes the other spellings' nodes for other files, and so keeps their old contents. */
  private afterOtherSpellings(node: FileNode, reply: Buffer): Reply {
    const { tree, outbox } = this;
    if (!tree.hasOtherSpelling(node)) return reply;
    for (const { parent, name } of node.links)
      for (const [, other] of tree.otherSpellings(parent, name)) outbox.invalidateNode(other, true);
    return endsWithin(OTHER_SPELLING_WAIT_MS, outbox.settled()).then(() => reply);
  }

  /** The host may save a hidden name through a new symlink, so the policy must know where it leads. */
  private withPolicyUpdate(reply: Buffer | Promise<Buffer>): Reply {
    const takePlaced = (): string[] => this.parts.names.placedSymlinks.splice(0).filter(() => this.options.hide.length);
    const placed = reply instanceof Promise ? undefined : takePlaced();
    if (placed?.length === 0) return reply;
    const update = Promise.resolve(reply).finally(async () => {
      const files = placed ?? takePlaced();
      if (files.length) this.tree.protect(await this.supervisor.ask("symlinksPlaced", files));
      if (this.policyUpdate === ended) this.policyUpdate = undefined;
    });
    // The request's own reply reports a failure.
    const ended: Promise<unknown> = update.catch(() => {});
    this.policyUpdate = ended;
    return update;
  }

  private open(node: FileNode): Buffer {
    // This answer makes the kernel stop sending opens, which is what makes a cached read free.
    if (this.options.cache) throw new Refusal("ENOSYS");
    if (node.isFile && node.access !== "hidden") withReadable(this.tree, node, () => {});
    return openReply(false);
  }
}
