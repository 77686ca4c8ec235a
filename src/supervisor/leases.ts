import { afterAwake } from "../support/time.ts";

/** Counts who needs the sandbox, and says when nobody has for long enough. */
export class Leases {
  private count = 0;
  private cancel = (): void => {};
  private readonly graceMs: () => number;
  private readonly onIdle: () => void;

  constructor(graceMs: () => number, onIdle: () => void) {
    this.graceMs = graceMs;
    this.onIdle = onIdle;
  }

  get idle(): boolean {
    return this.count === 0;
  }

  /** Returns the function that ends the lease. */
  take(): () => void {
    let held = true;
    this.count++;
    this.cancel();
    return () => {
      if (held) this.count--;
      held = false;
      this.restartClock();
    };
  }

  restartClock(): void {
    this.cancel();
    if (this.idle) this.cancel = afterAwake(this.graceMs(), this.onIdle);
  }
}
