// Reads one of the helper's queues of events in batches, so that a busy writer cannot keep the process from other work.
import { queues } from "./helper.ts";

/** While events keep coming, they are read this often, which wakes the process far less than waiting for each. */
const PAUSE_MS = 8;

export class EventQueue {
  /** Undefined once it is closed. */
  fd: number | undefined;
  private readonly onBytes: (bytes: Buffer) => void;
  private readonly bytes = Buffer.allocUnsafe(64 << 10);
  private timer: NodeJS.Timeout | undefined;

  /** `open` makes the queue. The bytes that `onBytes` gets last only until it returns. */
  constructor(open: (onEvents: () => void) => number, onBytes: (bytes: Buffer) => void) {
    this.onBytes = onBytes;
    this.fd = open(() => {
      this.timer = setTimeout(() => this.endPause(), PAUSE_MS).unref();
      this.drain();
    });
    queues.awaitEvents(this.fd);
  }

  /** Reads what is queued now, and not what arrives meanwhile. Returns whether there was anything. */
  drain(): boolean {
    let left = this.fd === undefined ? 0 : queues.length(this.fd);
    if (!left) return false;
    this.timer?.refresh();
    while (left > 0 && this.fd !== undefined) {
      const length = queues.read(this.fd, this.bytes);
      left = length ? left - length : 0;
      this.onBytes(this.bytes.subarray(0, length));
    }
    return true;
  }

  close(): void {
    clearTimeout(this.timer);
    if (this.fd !== undefined) queues.close(this.fd);
    this.fd = undefined;
  }

  private endPause(): void {
    if (this.drain()) return;
    this.timer = undefined;
    queues.awaitEvents(this.fd as number);
  }
}
