// The checkpoints that a supervisor takes: one during the boot, one before an agent starts, and one before each of its turns.
import readline from "node:readline";
import type { Readable } from "node:stream";
import type { Work } from "../checkpoints/records.ts";
import type { TurnChanges } from "../checkpoints/turns.ts";
import { errorMessage, VibeboxError } from "../support/errors.ts";
import { Mutex } from "../support/mutex.ts";
import { successOf } from "../support/processes.ts";
import { spawnProgram } from "../support/programs.ts";
import { RateLimit } from "../support/rate-limit.ts";
import { printable } from "../support/text.ts";
import type { Reporter } from "../vm/driver.ts";

const MAX_TURNS_A_MINUTE = 30;
const MAX_LABEL_LENGTH = 60;

export function turnLabel(agent: string, prompt: string): string {
  const words = [...prompt.replace(/\s+/g, " ").trim()];
  const start = words.slice(0, MAX_LABEL_LENGTH).join("") + (words.length > MAX_LABEL_LENGTH ? "…" : "");
  return start ? `of ${agent}: ${printable(start)}` : `of ${agent}`;
}

export class AutomaticCheckpoints {
  private readonly id: string;
  private readonly directory: string;
  private readonly report: Reporter;
  private readonly recordHead: () => Promise<void>;
  private readonly mutex = new Mutex();
  private readonly turns = new RateLimit(MAX_TURNS_A_MINUTE, 60_000);

  /** `recordHead` updates the record of the guest's HEAD, which each checkpoint copies. */
  constructor(id: string, directory: string, report: Reporter, recordHead: () => Promise<void>) {
    this.recordHead = recordHead;
    this.id = id;
    this.directory = directory;
    this.report = report;
  }

  async beforeEntry(): Promise<void> {
    await this.take({ cause: { code: "before-entry" } });
  }

  async beforeAgent(agent: string): Promise<void> {
    await this.mutex.run(() => this.take({ cause: { code: "before-agent", subject: agent } }));
  }

  /** Returns the checkpoint's id, if one was taken. */
  async beforeTurn(agent: string, prompt: string): Promise<number | undefined> {
    const cause = { code: "before-turn", subject: turnLabel(agent, prompt) } as const;
    if (this.turns.allows()) return (await this.mutex.run(() => this.take<{ id: number }>({ cause })))?.id;
    this.report.notice(`this turn has no checkpoint, since there were ${MAX_TURNS_A_MINUTE} in the last minute`);
    return undefined;
  }

  afterTurn(checkpoint: number): Promise<TurnChanges | undefined> {
    return this.mutex.run(() => this.take<TurnChanges>({ endsTurn: checkpoint }));
  }

  /** Runs in a separate process, because a large project would block the supervisor. A failure is only reported. */
  private async take<Result>(work: Work): Promise<Result | undefined> {
    const { id, directory, report } = this;
    const child = spawnProgram("checkpoints/take", [id]);
    const kill = (): void => void child.kill();
    process.on("exit", kill);
    // The write fails if the child has already exited, which `successOf` reports below.
    const recorded = "cause" in work ? this.recordHead() : Promise.resolve();
    void recorded.then(() => child.stdin?.on("error", () => {}).end(JSON.stringify({ directory, ...work })));
    let result: Result | undefined;
    readline.createInterface(child.stdout as Readable).on("line", (json) => {
      const value = JSON.parse(json);
      if (typeof value === "string") report.notice(value);
      else result = value;
    });
    try {
      await successOf(child, "git_failed", "the checkpoint");
      if ("cause" in work) report.mark("checkpoint taken");
    } catch (error) {
      const cause = (error instanceof VibeboxError && error.details.at(-1)) || errorMessage(error);
      report.notice(`${"cause" in work ? "no checkpoint was taken" : "the turn's receipt has no files"}: ${cause}`);
    } finally {
      process.off("exit", kill);
    }
    return result;
  }
}
