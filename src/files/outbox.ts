// Everything that the server sends to the guest: replies, notifications for the guest's kernel, and commands for the
// relay (native/guest/files.c).
import type { Writable } from "node:stream";
import { encode } from "../support/bytes.ts";
import { type Deferred, deferred } from "../support/time.ts";
import type { FileNode } from "./nodes.ts";
import { type Answer, attributesReply, EMPTY, HEADER_BYTES, writeU64, zeroed } from "./replies.ts";
import { REPLAYS, type Replay } from "./requests.ts";

/** The first two are the kernel's. native/guest/files.h matches the others. */
const CODES = {
  inode: 2,
  entry: 3,
  barrier: 1000,
  dropCaches: 1001,
  pause: 1002,
  resume: 1003,
  replay: 1004,
  nextAttributes: 1005,
  follow: 1006,
  listInUse: 1007,
  hostTime: 1008,
  unlessRenameTarget: 1009,
};
const MAX_UNSENT_BYTES = 32 << 20;
const MAX_PATH_BYTES = 4000;

export class Outbox {
  /** Set when a notification was dropped, because the guest was not reading. */
  hasDropped = false;
  private readonly stream: Writable;
  /** These count notifications. The relay handles them in order, and acknowledges each barrier. */
  private sent = 0;
  private lastBarrier = 0;
  private lastInvalidation = 0;
  private acknowledged = 0;
  private lastTimeMs = 0;
  /** What the current batch has written so far. */
  private unsent: Buffer[] | undefined;
  private unsentBytes = 0;
  private readonly waiting = new Map<number, Deferred<void>>();

  constructor(stream: Writable) {
    this.stream = stream;
  }

  get isFull(): boolean {
    return this.stream.writableLength + this.unsentBytes > MAX_UNSENT_BYTES;
  }

  /** `unique` is the request's number, as the eight bytes that the guest sent. */
  reply(unique: Buffer, errno: number, body: Buffer = EMPTY): void {
    this.tellTime();
    const header = this.header(-errno, body.length);
    unique.copy(header, 8);
    this.write(header, body);
  }

  /** Sends all that `send` writes with one system call. */
  batch(send: () => void): void {
    if (this.unsent) return void send();
    const unsent: Buffer[] = [];
    this.unsent = unsent;
    try {
      send();
    } finally {
      const bytes = Buffer.concat(unsent, this.unsentBytes);
      this.unsent = undefined;
      this.unsentBytes = 0;
      if (bytes.length) this.stream.write(bytes);
    }
  }

  /** Makes the guest ask again for a node's attributes and, with `contents`, for its bytes or its listing. */
  invalidateNode({ id }: FileNode, contents: boolean): void {
    const body = zeroed(24);
    writeU64(body, id, 0);
    if (!contents) body.fill(0xff, 8, 16);
    this.invalidate(CODES.inode, body);
  }

  /**
   * Makes the guest look a name up again. Unless `isSameNode`, that also detaches whatever is mounted there. The
   * kernel first waits for lookups that are under way in the folder, so a later notification cannot overtake them.
   */
  invalidateName({ id }: FileNode, name: string, isSameNode: boolean): void {
    const bytes = encode(name);
    const body = zeroed(16 + bytes.length + 1);
    writeU64(body, id, 0);
    body.writeUInt32LE(bytes.length, 8);
    body.writeUInt32LE(isSameNode ? 1 : 0, 12);
    bytes.copy(body, 16);
    this.invalidate(CODES.entry, body);
  }

  /** Makes the guest forget every file and every missing name that no program is using. */
  dropCaches(): void {
    this.invalidate(CODES.dropCaches, EMPTY);
  }

  /** Has the relay look up a folder's new path, which moves the programs that are in it along. */
  follow(view: string): void {
    const path = encode(`${view.slice(1)}\0`);
    if (path.length <= MAX_PATH_BYTES) this.invalidate(CODES.follow, path);
  }

  /** Has the relay repeat a change of the host's, so that the guest's watchers hear it. `departed` is a node, or 0. */
  replay(type: Replay, view: string, departed: number): void {
    const path = encode(`${view.slice(1)}\0`);
    if (this.isFull || path.length > MAX_PATH_BYTES) return;
    const body = zeroed(16);
    writeU64(body, REPLAYS.indexOf(type), 0);
    writeU64(body, departed, 8);
    this.write(this.header(CODES.replay, body.length + path.length), body, path);
    this.sent++;
  }

  /** Call after each change of a name. Until the next one, the relay answers a request for these attributes by itself. */
  nextAttributes(answer: Answer | undefined): void {
    this.tellTime();
    const [node, attributes] = [zeroed(8), answer ? attributesReply(answer) : EMPTY];
    writeU64(node, answer?.isCached ? answer.id : 0, 0);
    this.write(this.header(CODES.nextAttributes, node.length + attributes.length), node, attributes);
  }

  /**
   * Call just before the reply to a lookup of a second spelling. If the thread is renaming the file to that spelling, the
   * relay answers that the name is free. `mv` would otherwise refuse, since the two are the same file.
   */
  unlessRenameTarget(thread: number, name: string): void {
    const [number, bytes] = [zeroed(8), encode(`${name}\0`)];
    writeU64(number, thread, 0);
    this.write(this.header(CODES.unlessRenameTarget, number.length + bytes.length), number, bytes);
  }

  command(name: "pause" | "resume" | "listInUse"): void {
    this.write(this.header(CODES[name], 0));
  }

  /** Asks the relay to acknowledge every notification so far. */
  barrier(): void {
    if (this.lastBarrier === this.sent) return;
    this.lastBarrier = this.sent;
    const body = zeroed(8);
    writeU64(body, this.sent, 0);
    this.write(this.header(CODES.barrier, body.length), body);
  }

  acknowledge(barrier: number): void {
    this.acknowledged = Math.max(this.acknowledged, Math.min(barrier, this.sent));
    for (const [number, waiter] of this.waiting) {
      if (number > this.acknowledged) continue;
      this.waiting.delete(number);
      waiter.resolve();
    }
  }

  /** Whether the guest has handled every invalidation so far. */
  get isSettled(): boolean {
    return this.lastInvalidation <= this.acknowledged;
  }

  /** Settles once it has. */
  settled(): Promise<void> {
    return this.acknowledgement(this.lastInvalidation);
  }

  /** Settles once the relay has taken in every notification so far. */
  received(): Promise<void> {
    return this.acknowledgement(this.sent);
  }

  private async acknowledgement(notification: number): Promise<void> {
    if (notification <= this.acknowledged) return;
    this.barrier();
    const waiter = this.waiting.get(notification) ?? deferred();
    this.waiting.set(notification, waiter);
    return waiter.promise;
  }

  /** Goes ahead of any file's time, so that the relay can keep the guest's clock from being behind that. */
  private tellTime(): void {
    const now = Date.now();
    if (now === this.lastTimeMs) return;
    this.lastTimeMs = now;
    const body = zeroed(8);
    writeU64(body, now, 0);
    this.write(this.header(CODES.hostTime, body.length), body);
  }

  private invalidate(code: number, body: Buffer): void {
    if (this.isFull) this.hasDropped = true;
    else this.write(this.header(code, body.length), body);
    this.lastInvalidation = ++this.sent;
  }

  private header(code: number, bodyBytes: number): Buffer {
    const header = zeroed(HEADER_BYTES);
    header.writeUInt32LE(HEADER_BYTES + bodyBytes, 0);
    header.writeInt32LE(code, 4);
    return header;
  }

  private write(...parts: Buffer[]): void {
    if (!this.unsent) return void this.batch(() => this.write(...parts));
    for (const part of parts) {
      this.unsent.push(part);
      this.unsentBytes += part.length;
    }
  }
}
