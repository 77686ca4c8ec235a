// The descriptors that the server holds. The guest does not say when it opens a file, so the server holds each file and
// folder that the guest knows. That is what lets a program go on using one that has moved or lost its name.
import fs from "node:fs";
import { unlessFailed } from "./errno.ts";
import type { FileNode } from "./nodes.ts";
import { fstat } from "./stats.ts";

/** Beyond the budget, this much more is held while the guest is asked which nodes it uses. */
const OVERDRAFT = 1.2;
/** How much of the budget is still in use after the guest has answered. */
const AFTER_RELEASE = 0.75;
const LARGE_BYTES = 1n << 20n;

export interface Held {
  fd: number;
  /** Most are not: while a file is open for writing, the host cannot run it. */
  isWritable: boolean;
}

export class Descriptors {
  /** Whether a node has ever had to do without. From then on, the guest is asked regularly which nodes it uses. */
  hasGaps = false;
  private readonly budget: number;
  private readonly onOverBudget: () => void;
  /** Least recently used first. */
  private readonly held = new Map<FileNode, Held>();
  private inUse: ReadonlySet<FileNode> = new Set();

  constructor(budget: number, onOverBudget: () => void) {
    this.budget = budget;
    this.onOverBudget = onOverBudget;
  }

  get(node: FileNode): Held | undefined {
    return this.held.get(node);
  }

  /** Whether there is room for a node that the guest has only listed. */
  hasRoom(): boolean {
    const hasRoom = this.held.size < this.budget * AFTER_RELEASE;
    this.hasGaps ||= !hasRoom;
    return hasRoom;
  }

  /** Counts the node as just used, and calls `open` if it has no descriptor. */
  hold(node: FileNode, open: () => number): Held {
    const held = this.held.get(node) ?? { fd: open(), isWritable: false };
    this.held.delete(node);
    this.held.set(node, held);
    if (this.held.size > this.budget) this.onOverBudget();
    if (this.held.size > this.budget * OVERDRAFT) this.release(this.budget, node);
    return held;
  }

  replace(node: FileNode, writableFd: number): void {
    this.close(node);
    this.hold(node, () => writableFd).isWritable = true;
  }

  /** Takes the guest's answer, and lets go of other nodes if there are too many. */
  setInUse(nodes: ReadonlySet<FileNode>): void {
    this.inUse = nodes;
    if (this.held.size > this.budget) this.release(this.budget * AFTER_RELEASE);
  }

  close(node: FileNode): void {
    const held = this.held.get(node);
    if (!held) return;
    this.held.delete(node);
    // The last close of a deleted file frees its blocks, which for a large one takes long.
    const isLarge = node.isFile && !node.links.length && unlessFailed(() => fstat(held.fd).size > LARGE_BYTES);
    if (isLarge) fs.close(held.fd, () => {});
    else unlessFailed(() => fs.closeSync(held.fd));
  }

  closeAll(): void {
    for (const node of this.held.keys()) this.close(node);
  }

  private release(wanted: number, spared?: FileNode): void {
    this.hasGaps = true;
    const closeWhile = (limit: number, isNeeded: (node: FileNode) => boolean): void => {
      for (const node of this.held.keys()) {
        if (this.held.size <= limit) break;
        if (node !== spared && !isNeeded(node)) this.close(node);
      }
    };
    closeWhile(wanted, (node) => this.inUse.has(node) || !node.links.length);
    // A guest that claims to use everything must not exhaust the host's descriptors.
    closeWhile(this.budget, () => false);
  }
}
