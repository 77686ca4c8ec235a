/** Allows at most `count` events in any period of `periodMs`. */
export class RateLimit {
  private readonly count: number;
  private readonly periodMs: number;
  private times: number[] = [];

  constructor(count: number, periodMs: number) {
    this.count = count;
    this.periodMs = periodMs;
  }

  /** Counts the event, if it is allowed. */
  allows(): boolean {
    const now = performance.now();
    this.times = this.times.filter((time) => now - time < this.periodMs);
    if (this.times.length >= this.count) return false;
    this.times.push(now);
    return true;
  }
}
