import { joinFields, splitFields } from "../support/bytes.ts";
import { deferred } from "../support/time.ts";
import { FIRST_WINDOW, FRAME_COST, Frame, type FrameType, MAX_DATA, ProtocolError } from "./frames.ts";

export type Stream = typeof Frame.data | typeof Frame.stderr;

export interface Wire {
  send(type: FrameType, payload?: Buffer): void;
  /** Runs `action` when the link has room for more data. */
  whenWritable(action: () => void): void;
  forget(): void;
}

type Outgoing = { type: Stream; bytes: Buffer; done: () => void } | { type: typeof Frame.end } | { status: string[] };

const WIDE_WINDOW = 1 << 20;
const MAX_HELD_MESSAGES = 16;

/** The status of a channel whose link ended first. */
export const LOST = "lost";

/**
 * One conversation on a link. Each side sends only what the other has given credit for, so a slow
 * reader holds up its own channel and no other. A status starts with "ok" or "error".
 */
export class Channel {
  /** Call `done` once the bytes are off your hands: that returns their credit. */
  onData: (stream: Stream, bytes: Buffer, done: () => void) => void = (_stream, _bytes, done) => done();
  onEnd: () => void = () => {};
  onMessage: (fields: string[]) => void = () => {};

  private readonly wire: Wire;
  private readonly closing = deferred<string[]>();
  private readonly queue: Outgoing[] = [];
  private readonly held: (() => void)[] = [];
  private credit = FIRST_WINDOW;
  private allowance = FIRST_WINDOW;
  private owed = 0;
  private waiting = false;
  private gotEnd = false;
  private widened = false;
  isOpen = true;

  constructor(wire: Wire) {
    this.wire = wire;
  }

  /** The final status, whichever side gave it. */
  get closed(): Promise<string[]> {
    return this.closing.promise;
  }

  /** `done` runs once the bytes are on the link, or can never be. */
  write(stream: Stream, bytes: Buffer, done: () => void = () => {}): void {
    if (this.isOpen) this.enqueue({ type: stream, bytes, done });
    else done();
  }

  end(): void {
    this.enqueue({ type: Frame.end });
  }

  /** Overtakes queued data. */
  message(...fields: string[]): void {
    if (this.isOpen) this.wire.send(Frame.message, joinFields(fields));
  }

  /** Closes after what is queued. */
  close(...status: string[]): void {
    this.enqueue({ status });
  }

  /** Closes now. */
  abort(...status: string[]): void {
    if (this.isOpen) this.wire.send(Frame.close, joinFields(status));
    this.finish(status);
  }

  /** Keeps what arrives, until `release` hands it to the handlers set meanwhile. */
  hold(): void {
    this.onData = (stream, bytes, done) => this.held.push(() => this.onData(stream, bytes, done));
    this.onEnd = () => this.held.push(() => this.onEnd());
    this.onMessage = (fields) =>
      this.held.length < MAX_HELD_MESSAGES &&
      fields.join().length < 100 &&
      this.held.push(() => this.onMessage(fields));
  }

  release(): void {
    for (const deliver of this.held.splice(0)) deliver();
  }

  /** Lets the other side keep more in flight, for bulk transfers. */
  widen(): void {
    if (!this.widened) this.repay(WIDE_WINDOW - FIRST_WINDOW);
    this.widened = true;
  }

  /** For the link: a frame has come for this channel. */
  receive(type: FrameType, payload: Buffer): void {
    if (type === Frame.data || type === Frame.stderr) {
      const cost = payload.length + FRAME_COST;
      this.allowance -= cost;
      if (this.allowance < 0) throw new ProtocolError("more data than there was credit for");
      if (!this.gotEnd) this.onData(type, payload, () => this.repay(cost));
    } else if (type === Frame.credit) {
      if (payload.length !== 4) throw new ProtocolError("a malformed credit");
      this.credit += payload.readUInt32LE();
      this.pump();
    } else if (type === Frame.end && !this.gotEnd) {
      this.gotEnd = true;
      this.onEnd();
    } else if (type === Frame.message) {
      this.onMessage(splitFields(payload));
    } else if (type === Frame.close) {
      this.finish(splitFields(payload));
    }
  }

  /** For the link: the channel is over, and the other side needs no word of it. */
  finish(status: string[]): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.wire.forget();
    this.closing.resolve(status);
    for (const item of this.queue.splice(0)) if ("done" in item) item.done();
  }

  private repay(amount: number): void {
    this.owed += amount;
    if (this.owed < FIRST_WINDOW / 4 || !this.isOpen) return;
    const payload = Buffer.allocUnsafe(4);
    payload.writeUInt32LE(this.owed);
    this.allowance += this.owed;
    this.owed = 0;
    this.wire.send(Frame.credit, payload);
  }

  private enqueue(item: Outgoing): void {
    if (!this.isOpen) return;
    this.queue.push(item);
    this.pump();
  }

  private pump(): void {
    const next = this.queue[0];
    if (this.waiting || !next || ("bytes" in next && this.credit <= FRAME_COST)) return;
    this.waiting = true;
    this.wire.whenWritable(() => {
      if (this.isOpen) this.sendPart(next);
      this.waiting = false;
      if (this.queue.length) queueMicrotask(() => this.pump());
    });
  }

  private sendPart(item: Outgoing): void {
    if ("status" in item) {
      this.abort(...item.status);
    } else if (item.type === Frame.end) {
      this.queue.shift();
      this.wire.send(Frame.end);
    } else {
      const part = item.bytes.subarray(0, Math.min(MAX_DATA, this.credit - FRAME_COST));
      this.credit -= part.length + FRAME_COST;
      this.wire.send(item.type, part);
      item.bytes = item.bytes.subarray(part.length);
      if (item.bytes.length) return;
      this.queue.shift();
      item.done();
    }
  }
}
