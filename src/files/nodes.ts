// The table of nodes: the files and folders that the guest's kernel knows by number, and their names. No I/O.
import fs from "node:fs";
import { foldName } from "../policy/spelling.ts";
import type { SecretFile } from "../tree/secret-views.ts";
import { Refusal } from "./errno.ts";
import type { Root, SavedNode } from "./messages.ts";
import { ToldNames } from "./told-names.ts";

/** A guest that never forgets a node cannot grow the server beyond this. */
export const MAX_NODES = 1_000_000;
const { S_IFDIR, S_IFREG } = fs.constants;

export type Access = SavedNode["access"];

export interface Link {
  parent: FileNode;
  name: string;
}

export class FileNode {
  readonly id: number;
  readonly root: Root;
  /** The file type bits of its mode. */
  readonly type: number;
  readonly access: Access;
  /** Its device, inode and birth time. Empty for a node that has no file on the host, such as a hidden name's. */
  identity: string;
  /** How many times the guest has been given this node, less those that it has forgotten. */
  lookups = 0;
  /** The names that lead to it. A folder has at most one, and a node with none is detached. */
  links: readonly Link[] = [];
  children: Map<string, FileNode> | undefined;
  /** Where the host ignores case: the names of the children that are not their own folded form, by that form. */
  spellings: Map<string, string[]> | undefined;
  /** A hash of the size and times that the guest's cache agrees with. */
  version = 0;
  /** Whether the guest made the latest change, so that the watcher's event for it is only an echo. */
  isChangedByGuest = false;
  /** Whether it is known to have no name anywhere, so that there is no path to judge it by. */
  isDeletedForGood = false;
  /** Whether its file is the guest's own, in the overlay. A folder that the host has too is not. */
  isOwn = false;
  /** Set if, at the last path that it was seen at, its file may hold the host's secrets. */
  secret: SecretFile | undefined;
  /** For a folder: the name that it has lost. */
  formerLink: Link | undefined;
  /** For a folder: whether the host's changes in it are noticed. */
  isWatched = false;

  constructor(id: number, root: Root, type: number, access: Access, identity: string) {
    this.id = id;
    this.root = root;
    this.type = type;
    this.access = access;
    this.identity = identity;
  }

  get isFolder(): boolean {
    return this.type === S_IFDIR;
  }

  get isFile(): boolean {
    return this.type === S_IFREG;
  }

  get parent(): FileNode | undefined {
    return this.links[0]?.parent;
  }

  /** The children that have this name, in any spelling. */
  spellingsOf(name: string): [string, FileNode][] {
    const folded = foldName(name);
    return [folded, ...(this.spellings?.get(folded) ?? [])].flatMap((spelling): [string, FileNode][] => {
      const child = this.children?.get(spelling);
      return child ? [[spelling, child]] : [];
    });
  }

  /** Whether it is the top of an export or a submount. */
  get isRoot(): boolean {
    return this.parent !== undefined && this.parent.root !== this.root;
  }
}

export class NodeTable {
  /** The top of the guest's mount. It is empty apart from the exports. */
  readonly top = new FileNode(1, { view: "", source: "", path: "", writable: false }, S_IFDIR, "hidden", "");
  readonly byId = new Map([[this.top.id, this.top]]);
  readonly told = new ToldNames();
  nextId = 2;
  /** Counts what can change a folder's path: a folder gaining or losing its name, or getting another identity. */
  folderChanges = 0;
  /** One file is a different node in each root, and where it is read-only. */
  private readonly byIdentity = new Map<Root, Record<Access, Map<string, FileNode>>>();
  private readonly onDeleted: (node: FileNode) => void;
  private readonly ignoresCase: boolean;

  constructor(ignoresCase: boolean, onDeleted: (node: FileNode) => void) {
    this.ignoresCase = ignoresCase;
    this.onDeleted = onDeleted;
  }

  get(id: number): FileNode {
    const node = this.byId.get(id);
    if (!node) throw new Refusal("ESTALE");
    return node;
  }

  /** The node at a path in the guest's mount. */
  at(view: string): FileNode | undefined {
    const names = view.split("/").slice(1);
    return names.reduce<FileNode | undefined>((folder, name) => folder?.children?.get(name), this.top);
  }

  find(root: Root, access: Access, identity: string): FileNode | undefined {
    return this.indexOf(root, access).get(identity);
  }

  /** The nodes of one file, in every root. */
  withIdentity(identity: string): FileNode[] {
    return [...this.byIdentity.values()].flatMap(Object.values).flatMap((index) => index.get(identity) ?? []);
  }

  create(root: Root, type: number, access: Access, identity: string, id = this.nextId++): FileNode {
    if (this.byId.size >= MAX_NODES) throw new Refusal("ENFILE");
    const node = new FileNode(id, root, type, access, identity);
    this.byId.set(id, node);
    // A second spelling of a name has a second node, which is found only by that name.
    if (identity && this.find(root, access, identity)?.type !== type) this.indexOf(root, access).set(identity, node);
    return node;
  }

  /** After this, a file with the node's identity gets a new node. The host may reuse a deleted file's inode. */
  retire(node: FileNode): void {
    if (this.find(node.root, node.access, node.identity) === node)
      this.indexOf(node.root, node.access).delete(node.identity);
  }

  /** macOS moves a file's birth time back when its modification time is set to an earlier one. */
  changeIdentity(node: FileNode, identity: string): void {
    this.retire(node);
    node.identity = identity;
    if (node.isFolder) this.folderChanges++;
    this.indexOf(node.root, node.access).set(identity, node);
  }

  /** Gives the node this name, in place of whichever node had it. */
  link(parent: FileNode, name: string, node: FileNode): void {
    if (parent.children?.get(name) === node) return;
    for (let above = node.children && parent; above; above = above.parent)
      if (above === node) throw new Refusal("ELOOP");
    this.unlink(parent, name);
    const moved = node.isFolder ? node.links[0] : undefined;
    if (moved) this.removeChild(moved.parent, moved.name);
    node.links = [{ parent, name }].concat(moved ? [] : node.links);
    node.formerLink = undefined;
    if (node.isFolder) this.folderChanges++;
    parent.children ??= new Map();
    parent.children.set(name, node);
    const folded = this.ignoresCase ? foldName(name) : name;
    if (folded !== name) {
      parent.spellings ??= new Map();
      parent.spellings.set(folded, [...(parent.spellings.get(folded) ?? []), name]);
    }
    this.told.add(parent, name);
    if (moved) this.deleteIfUnused(moved.parent);
  }

  /** Returns the node that had this name. */
  unlink(parent: FileNode, name: string): FileNode | undefined {
    const node = parent.children?.get(name);
    if (!node) return undefined;
    this.removeChild(parent, name);
    if (node.isFolder) node.formerLink = { parent, name };
    node.links = node.links.filter((link) => link.parent !== parent || link.name !== name);
    return node;
  }

  forget(id: number, lookups: number): void {
    const node = this.byId.get(id);
    if (!node) return;
    node.lookups = Math.max(0, node.lookups - lookups);
    this.deleteIfUnused(node);
  }

  private removeChild({ children, spellings }: FileNode, name: string): void {
    if (children?.get(name)?.isFolder) this.folderChanges++;
    children?.delete(name);
    if (!spellings) return;
    const others = spellings.get(foldName(name))?.filter((other) => other !== name);
    if (others?.length) spellings.set(foldName(name), others);
    else spellings.delete(foldName(name));
  }

  /** A forgotten folder stays for as long as it has children, whose paths lead through it. */
  private deleteIfUnused(first: FileNode): void {
    const candidates = [first];
    for (const node of candidates) {
      if (node === this.top || node.lookups || node.children?.size || !this.byId.delete(node.id)) continue;
      this.retire(node);
      for (const { parent, name } of node.links) {
        this.removeChild(parent, name);
        candidates.push(parent);
      }
      node.links = [];
      this.onDeleted(node);
    }
  }

  private indexOf(root: Root, access: Access): Map<string, FileNode> {
    const indexes = this.byIdentity.get(root) ?? { open: new Map(), "read-only": new Map(), hidden: new Map() };
    this.byIdentity.set(root, indexes);
    return indexes[access];
  }
}
