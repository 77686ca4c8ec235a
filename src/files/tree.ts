// Joins the nodes to the host's files. It applies the policy whenever a name gets a node, and checks on each request
// that the node's file is still at the path that was judged.
import { type ProtectedPaths, SharePolicy } from "../policy/shares.ts";
import { hasCode } from "../support/errors.ts";
import { identityOf, lastingIdentity } from "../support/file-identity.ts";
import { childOf, isWithin, parentOf } from "../support/paths.ts";
import type { Item } from "../tree/overlay.ts";
import type { SecretFile } from "../tree/secret-views.ts";
import { Descriptors } from "./descriptors.ts";
import { Refusal, unlessFailed } from "./errno.ts";
import { Folders } from "./folders.ts";
import { fstat, lstat, openToHold, type Stats, typeOf, versionOf } from "./host.ts";
import { type Entry, hostItemIn, Layers } from "./layers.ts";
import type { Root, ServerOptions } from "./messages.ts";
import { type Access, type FileNode, NodeTable } from "./nodes.ts";
import { type Answer, madeUpAttributes } from "./replies.ts";

/** In characters, within the guest's mount. */
const MAX_PATH = 16_384;

/** A folder whose identity has just been checked. */
export interface Folder {
  node: FileNode;
  /** As in a Root. */
  view: string;
  source: string;
  /** A path that leads to this very folder on the host. It is empty if the folder is hidden, or only the guest has it. */
  handle: string;
  /** Its path in the project, if it is in the project. */
  relative: string | undefined;
}

type Place = Readonly<Pick<Root, "view" | "source" | "path"> & Pick<Folder, "relative">>;

/** What a name leads to. */
export interface Found extends Entry {
  root: Root;
  access: Access;
  identity: string;
  secret?: SecretFile;
}

export const relativeIn = ({ relative }: Folder, name: string): string | undefined =>
  relative === undefined ? undefined : childOf(relative, name);

export interface TreeListener {
  /** Starts to watch a folder, and returns whether that worked. */
  watch(node: FileNode, handle: string, stats: Stats): boolean;
  unwatch(node: FileNode): void;
  /** The guest has deleted this folder, but the host has it still, and may put new files in it. */
  covered(parent: FileNode, name: string): void;
  /** A name no longer leads to the node that the guest has for it. */
  departed(parent: FileNode, name: string, node: FileNode): void;
  /** The host has moved a node that the guest knows, or a folder above it, to this name. */
  arrived(parent: FileNode, name: string): void;
  /** The host has moved a folder that the guest knows. */
  folderMoved(node: FileNode): void;
  /** Looks for a node that is not where it was, and returns whether it has a name again. */
  follow(node: FileNode): boolean;
  /** The server holds too many descriptors. */
  overBudget(): void;
}

export class Tree {
  readonly policy: SharePolicy;
  readonly layers: Layers;
  readonly nodes: NodeTable;
  readonly listener: TreeListener;
  readonly descriptors: Descriptors;
  readonly folders = new Folders();
  readonly scratchFolder: string;
  readonly roots: Map<string, Root>;
  readonly guestRepositories: Set<string>;
  /** Whether the guest may cache what the host watches. */
  isCaching: boolean;
  /** The paths that the guest has mounted something on. */
  mountPoints: string[] = [];
  private readonly options: ServerOptions;
  private readonly seedsSource: string | undefined;
  private isFollowing = false;
  private lastPlace: { node: FileNode; folderChanges: number; place: Place } | undefined;

  constructor(options: ServerOptions, listener: TreeListener) {
    this.options = options;
    this.listener = listener;
    this.isCaching = options.cache;
    this.scratchFolder = options.scratchFolder;
    this.descriptors = new Descriptors(options.descriptorBudget, listener.overBudget);
    this.policy = new SharePolicy(options);
    this.policy.protect(options.protectedPaths);
    this.layers = new Layers(options);
    this.roots = new Map(options.roots.map((root) => [root.view, root]));
    this.seedsSource = options.roots.find(({ isSeeds }) => isSeeds)?.source;
    this.guestRepositories = new Set(options.guestRepositories);
    this.nodes = new NodeTable(options.ignoresCase, (node) => {
      this.descriptors.close(node);
      listener.unwatch(node);
    });
  }

  /** A folder's paths, as in a Root. Fails with ESTALE if it, or a folder above it, is detached. */
  placeOf(node: FileNode): Place {
    const { folderChanges } = this.nodes;
    // Requests come in runs for one folder.
    if (this.lastPlace?.node === node && this.lastPlace.folderChanges === folderChanges) return this.lastPlace.place;
    const chain: FileNode[] = [];
    for (let at: FileNode | undefined = node; at !== this.nodes.top; at = at.parent) {
      if (!at) throw new Refusal("ESTALE");
      chain.push(at);
    }
    let { view, source, path } = this.nodes.top.root;
    for (const at of chain.reverse()) {
      const step = `/${at.links[0]?.name}`;
      view += step;
      path = at.isRoot ? at.root.path : path + step;
      source = at.isRoot ? at.root.source : this.sourceOf(at.identity, source + step);
    }
    if (view.length > MAX_PATH) throw new Refusal("ENAMETOOLONG");
    const place = { view, source, path, relative: this.layers.relativeOf(node.root, source) };
    if (node.isFolder) this.lastPlace = { node, folderChanges, place };
    return place;
  }

  /** The project keeps the path that the rules know it by, even if the host has moved it. */
  sourceOf(identity: string, source: string): string {
    const isSeed = this.seedsSource !== undefined && parentOf(source) === this.seedsSource;
    return isSeed || identity === this.options.projectIdentity ? this.options.project : source;
  }

  /** `use` also gets a descriptor, if the folder is the host's. */
  inFolder<T>(node: FileNode, use: (folder: Folder, fd?: number) => T): T {
    if (!node.isFolder) throw new Refusal("ENOTDIR");
    let isEntered = false;
    const enter = (): T => {
      const { view, source, path, relative } = this.placeOf(node);
      const folder = { node, view, source, handle: "", relative };
      if (node.access === "hidden") return use(folder);
      if (!node.isOwn)
        return this.folders.use(path, node.identity, ({ handle, fd }) => {
          isEntered = true;
          folder.handle = handle;
          return use(folder, fd);
        });
      const own = relative ? this.layers.overlay.own(relative) : undefined;
      if (!own || identityOf(own.stats) !== node.identity) throw new Refusal("ESTALE");
      isEntered = true;
      return use(folder);
    };
    try {
      return enter();
    } catch (error) {
      if (isEntered || !hasCode(error, "ESTALE") || !this.follow(node)) throw error;
      return enter();
    }
  }

  /** Calls `use` with the node's file. Fails with ESTALE if that file has no name that the guest may use. */
  withFile<T>(node: FileNode, use: (file: string, stats: Stats, source: string) => T): T {
    try {
      return this.withFileInPlace(node, use);
    } catch (error) {
      // The host may have renamed the file just now, as log rotation does.
      if (node.isFolder || !hasCode(error, "ESTALE") || !this.follow(node)) throw error;
      return this.withFileInPlace(node, use);
    }
  }

  private withFileInPlace<T>(node: FileNode, use: (file: string, stats: Stats, source: string) => T): T {
    if (node.access === "hidden") throw new Refusal("EACCES");
    const { layers } = this;
    if (node.isFolder)
      return this.inFolder(node, ({ handle, source, relative = "" }, fd) => {
        if (fd !== undefined) return use(`${handle}/.`, fstat(fd), source);
        const own = layers.overlay.own(relative) as Item;
        return use(own.file, own.stats, source);
      });
    for (const { parent, name } of node.links) {
      try {
        return this.inFolder(parent, (folder) => {
          const relative = node.isOwn && relativeIn(folder, name);
          const file = node.isRoot ? node.root.path : undefined;
          const item = file
            ? { file, stats: lstat(file) }
            : relative
              ? layers.overlay.own(relative)
              : hostItemIn(folder.handle, name);
          // A file that is shared by itself is known by its path, so that the guest's mount of it survives a save.
          const isSame = item?.stats && (file ? item.stats.isFile() : identityOf(item.stats) === node.identity);
          if (!item?.stats || !isSame) throw new Refusal("ESTALE");
          const source = file ? node.root.source : `${folder.source}/${name}`;
          node.secret = node.isFile && !node.isOwn ? layers.secretAt(node.root, source) : undefined;
          return use(item.file, item.stats, source);
        });
      } catch (error) {
        if (!hasCode(error, "ESTALE")) throw error;
      }
    }
    throw new Refusal("ESTALE");
  }

  /** Keeps hold of the node's file, if it can be reached. `file` is its path, if the caller has that. */
  hold(node: FileNode, file?: string): void {
    if ((!node.isFile && !node.isFolder) || node.access === "hidden" || node.isRoot) return;
    const open = (path: string): number => openToHold(path, node.identity);
    unlessFailed(() => this.descriptors.hold(node, () => (file ? open(file) : this.withFileInPlace(node, open))));
  }

  /** Whether the guest has mounted something at this name, or under it. */
  hasMountAt(parent: FileNode, name: string): boolean {
    const view = unlessFailed(() => `${this.placeOf(parent).view}/${name}`);
    return view !== undefined && this.mountPoints.some((point) => isWithin(view, point));
  }

  accessOf(parent: Access, source: string, identity: string): Access {
    const rule = this.policy.ruleFor(source);
    if (rule !== "repository") return rule ?? parent;
    return this.guestRepositories.has(lastingIdentity(identity)) ? parent : "hidden";
  }

  /** A protected file is protected under each of its names. `access` is what this name alone would give. */
  linkedAccess(access: Access, identity: string, hasOtherNames: () => boolean): Access {
    return (access !== "hidden" && this.policy.ruleForLinks(identity, hasOtherNames)) || access;
  }

  inspect(folder: Folder, name: string): Found | undefined {
    const { node, view } = folder;
    const mounted = this.roots.get(`${view}/${name}`);
    const rootStats = mounted && lstat(mounted.path);
    const entry = mounted
      ? rootStats && { file: mounted.path, stats: rootStats, isOwn: false }
      : this.entryIn(folder, name);
    if (!entry) return undefined;
    const { file, stats, isOwn } = entry;
    const [root, source] = mounted ? [mounted, mounted.source] : [node.root, `${folder.source}/${name}`];
    const identity = identityOf(stats);
    const secret = stats.isFile() && !isOwn ? this.layers.secretAt(root, source) : undefined;
    if (mounted) return { file, stats, isOwn, root, identity, secret, access: root.writable ? "open" : "read-only" };
    const byName = isOwn ? node.access : this.accessOf(node.access, source, identity);
    const byLinks = this.linkedAccess(byName, identity, () => stats.nlink > 1n);
    // A secret file's other names are hidden. Under its own name, its view is what protects it.
    return { file, stats, isOwn, root, identity, secret, access: secret && byLinks === "hidden" ? byName : byLinks };
  }

  private entryIn(folder: Folder, name: string): Entry | undefined {
    const { node, handle, relative } = folder;
    if (node.access === "hidden") return undefined;
    const { layers } = this;
    const onHost = hostItemIn(handle, name);
    if (relative === undefined || !layers.overlay.hasFolder(relative))
      return onHost && { file: onHost.file, stats: onHost.stats, isOwn: false };
    const entry = layers.find(childOf(relative, name), onHost, node.isOwn);
    if (!entry && onHost?.stats.isDirectory()) this.listener.covered(node, name);
    if (entry?.isOwn !== false || !entry.stats.isDirectory()) return entry;
    // The guest's folder is never merged with a hidden one, such as a .git that the host has made since.
    const isHidden = this.accessOf(node.access, `${folder.source}/${name}`, identityOf(entry.stats)) === "hidden";
    const own =
      isHidden &&
      layers.kinds.isOverlaidByDefault(childOf(relative, name)) &&
      layers.overlay.own(childOf(relative, name));
    return own && layers.overlay.namesIn(childOf(relative, name)).length ? { ...own, isOwn: true } : entry;
  }

  /** Makes a node stand for another file from now on, as when the guest first writes a held one. */
  rebind(node: FileNode, { stats, isOwn }: Pick<Entry, "stats" | "isOwn">): void {
    this.descriptors.close(node);
    this.listener.unwatch(node);
    this.nodes.changeIdentity(node, identityOf(stats));
    Object.assign(node, { isOwn, secret: undefined, isDeletedForGood: false, isWatched: false });
    Object.assign(node, { version: versionOf(stats), isChangedByGuest: true });
    this.hold(node);
    if (node.isFolder) unlessFailed(() => this.watch(node));
  }

  /** The node that the guest already has for what was found, under this name or another. */
  knownNode(parent: FileNode, name: string, { stats, root, access, identity }: Found): FileNode | undefined {
    const child = parent.children?.get(name);
    if (access === "hidden")
      return child?.access === access && child.isFolder === stats.isDirectory() ? child : undefined;
    if (child?.isRoot && child.isFile && stats.isFile()) return child;
    const isSame = (node: FileNode | undefined): boolean => node?.type === typeOf(stats) && node.access === access;
    const others = this.otherSpellings(parent, name).filter(([, node]) => node.identity === identity);
    // The kernel does nothing for a rename between two names of one node, so a second spelling needs another.
    if (others.length || (this.policy.ignoresCase && child?.identity === identity && !child.isDeletedForGood))
      return child?.identity === identity && isSame(child) ? child : undefined;
    const node = this.nodes.find(root, access, identity);
    return isSame(node) ? node : undefined;
  }

  /** The nodes that the guest has for this name in its other spellings, where the host ignores case. */
  otherSpellings(parent: FileNode, name: string): [string, FileNode][] {
    return this.policy.ignoresCase ? parent.spellingsOf(name).filter(([spelling]) => spelling !== name) : [];
  }

  /** Whether another node stands for the same name. A change through one would not reach the other's cache. */
  hasOtherSpelling(node: FileNode): boolean {
    const isOther = ([, other]: [string, FileNode]): boolean => other.identity === node.identity;
    return (
      this.policy.ignoresCase && node.links.some(({ parent, name }) => this.otherSpellings(parent, name).some(isOther))
    );
  }

  /** Makes the name lead to this node, or to none. */
  setName(parent: FileNode, name: string, node: FileNode | undefined): void {
    const before = parent.children?.get(name);
    if (before === node) return;
    if (node?.isFolder && node.links.length) this.listener.folderMoved(node);
    if (node?.isFolder && !node.isOwn) unlessFailed(() => this.bringOverlayAlong(node, parent, name));
    if (node) this.nodes.link(parent, name, node);
    else this.nodes.unlink(parent, name);
    if (before) this.listener.departed(parent, name, before);
    if (node?.children) this.judgeAgain(node);
  }

  watch(node: FileNode): Stats {
    return this.withFile(node, (file, stats) => {
      // Only this server changes the overlay.
      node.isWatched = node.isOwn || this.listener.watch(node, file, stats);
      return lstat(file) ?? stats;
    });
  }

  answer(node: FileNode, stats: Stats | undefined): Answer {
    const { id, access, type, parent } = node;
    if (access === "hidden" || !stats)
      return { id, attributes: madeUpAttributes(id, type, node.isFolder ? 0o755 : 0o444), isCached: this.isCaching };
    // The server never hears of an open, so only the mode can make the open of a protected file fail.
    const isProtectedFile = node.isFile && access === "read-only" && parent?.access === "open" && !node.isRoot;
    const isWatched = node.isFolder
      ? node.isWatched && parent !== undefined
      : !node.isRoot && parent?.isWatched === true;
    if (isProtectedFile) stats.mode &= ~0o222n;
    return { id, attributes: stats, isCached: this.isCaching && isWatched && !this.hasOtherSpelling(node) };
  }

  /** Whether the guest may cache what the names in this folder lead to. */
  cachesNamesIn(node: FileNode): boolean {
    return this.isCaching && (node.isWatched || node.access === "hidden");
  }

  protect(paths: ProtectedPaths): void {
    this.policy.protect(paths);
    if (paths.hidden.length || paths.readOnly.length) this.judgeAgain(this.nodes.top);
    else if (paths.aliases?.length) this.judgeAgain(this.nodes.top, (source) => this.policy.isNearAlias(source));
    for (const [identity] of paths.files ?? [])
      for (const node of this.nodes.withIdentity(identity))
        if (this.isProtectedByLink(node))
          for (const { parent, name } of node.links) this.setName(parent, name, undefined);
  }

  /** Detaches each node under a folder for which the policy now has another answer. */
  judgeAgain(top: FileNode, looksInside = (_source: string): boolean => true): void {
    const folders = [{ node: top, source: this.placeOf(top).source }];
    for (let folder = folders.pop(); folder; folder = folders.pop()) {
      for (const [name, child] of folder.node.children ?? []) {
        const source = child.isRoot ? child.root.source : `${folder.source}/${name}`;
        const inherited = child.isOwn ? folder.node.access : this.accessOf(folder.node.access, source, child.identity);
        const byName = child.isRoot ? child.access : inherited;
        const inner = this.sourceOf(child.identity, source);
        if (this.linkedAccess(byName, child.identity, () => this.hasOtherNames(child)) !== child.access)
          this.setName(folder.node, name, undefined);
        else if (child.children && (child.isRoot || looksInside(inner))) folders.push({ node: child, source: inner });
      }
    }
  }

  /** When the host moves a folder, the guest's own files in it follow. */
  private bringOverlayAlong(node: FileNode, parent: FileNode, name: string): void {
    const former = node.links[0] ?? node.formerLink;
    if (!former) return;
    const { overlay } = this.layers;
    const relativeOf = (folder: FileNode, child: string): string | undefined =>
      this.layers.relativeOf(node.root, `${this.placeOf(folder).source}/${child}`);
    const [from, to] = [relativeOf(former.parent, former.name), relativeOf(parent, name)];
    if (!from || !to || !overlay.hasFolder(from) || overlay.cover(from) || overlay.own(to)) return;
    if (!lstat(`${this.placeOf(former.parent).path}/${former.name}`)) overlay.move(from, to);
  }

  /** Looking for one node uses the folders on its way, and those are not looked for in turn. */
  private follow(node: FileNode): boolean {
    if (this.isFollowing) return false;
    this.isFollowing = true;
    try {
      return this.listener.follow(node);
    } finally {
      this.isFollowing = false;
    }
  }

  /** In doubt it has, and the next lookup decides. */
  private hasOtherNames(node: FileNode): boolean {
    const held = this.descriptors.get(node);
    return !node.isRoot && (!held || (unlessFailed(() => fstat(held.fd).nlink > 1n) ?? true));
  }

  private isProtectedByLink(node: FileNode): boolean {
    return this.linkedAccess(node.access, node.identity, () => this.hasOtherNames(node)) !== node.access;
  }
}
