// Records a receipt for each turn of each agent. While two agents work at once, both receipts have what the guest reached.
import { MAX_RECEIPT_ENTRIES, type Receipt, writeReceipt } from "../checkpoints/receipts.ts";
import type { NetworkEvent } from "../network/connection.ts";
import { OTHER_HOSTS } from "../network/traffic.ts";
import type { Turn } from "../support/api.ts";
import { errorMessage } from "../support/errors.ts";
import { Mutex } from "../support/mutex.ts";
import type { AutomaticCheckpoints } from "./checkpoints.ts";

const MAX_OPEN_TURNS = 32;
const MAX_PROMPT = 2000;
const MAX_TEXT = 400;

export interface TurnStart {
  agent: string;
  /** The id of the command that the agent runs in. */
  command: number;
  prompt: string;
  conversation?: string;
}

export interface TurnParts {
  id: string;
  checkpoints: Pick<AutomaticCheckpoints, "beforeTurn" | "afterTurn">;
  /** What the guest has reached and used since the last call. */
  takeUsage(): Pick<Turn, "hosts" | "secrets">;
  /** A user may paste a secret into a prompt. */
  withoutSecrets(text: string): string;
  /** Writes the record of the guest's changes, from which the authors are read. */
  saveGuestRecord(): Promise<unknown>;
  log(line: string): void;
}

interface OpenTurn {
  receipt: Receipt;
  isWorking: boolean;
  /** Whether the guest has changed a file since the turn's end was last stored. */
  hasUnstoredChanges: boolean;
}

/** Adds to a bounded list, or returns the entry that is there already. */
function entryIn<Entry>(
  list: Entry[],
  entry: Entry,
  isSame = (one: Entry): boolean => one === entry,
): Entry | undefined {
  const found = list.find(isSame);
  if (found !== undefined || list.length >= MAX_RECEIPT_ENTRIES) return found;
  list.push(entry);
  return entry;
}

export class Turns {
  /** Grows whenever a receipt is written. */
  revision = 0;
  private readonly parts: TurnParts;
  /** The latest turn of each agent, which may go on after a question or a silence. */
  private readonly latest = new Map<string, OpenTurn>();
  private readonly ends = new Mutex();

  constructor(parts: TurnParts) {
    this.parts = parts;
  }

  /** The turn may start once this settles. */
  async begin({ agent, command, conversation, ...start }: TurnStart): Promise<void> {
    const key = `${agent} ${command}`;
    this.setWorking(agent, command, false);
    this.latest.delete(key);
    await this.settled();
    const prompt = this.parts.withoutSecrets(start.prompt).slice(0, MAX_PROMPT).toWellFormed();
    const checkpoint = await this.parts.checkpoints.beforeTurn(agent, prompt);
    if (checkpoint === undefined) return;
    this.collectUsage();
    const receipt: Receipt = {
      ...{ checkpoint, agent, prompt, conversation, started: new Date().toISOString(), ended: null },
      ...{ files: [], totalFiles: 0, held: [], redacted: [], hosts: [], refused: [], secrets: [] },
    };
    this.latest.set(key, { receipt, isWorking: true, hasUnstoredChanges: true });
    for (const oldest of [...this.latest.keys()].slice(0, -MAX_OPEN_TURNS)) this.latest.delete(oldest);
    this.write(receipt);
  }

  setWorking(agent: string, command: number, isWorking: boolean): void {
    const turn = this.latest.get(`${agent} ${command}`);
    if (turn) this.setTurnWorking(turn, isWorking);
  }

  onGuestWrite(): void {
    for (const turn of this.latest.values()) turn.hasUnstoredChanges = true;
  }

  onRefusal({ host, port, toAllow, quiet }: NetworkEvent): void {
    if (quiet) return;
    for (const { receipt } of this.working()) {
      const fresh = { host, port, toAllow: toAllow && toAllow.length < MAX_TEXT ? toAllow : undefined, count: 0 };
      const entry = entryIn(receipt.refused, fresh, (one) => one.host === host && one.toAllow === fresh.toAllow);
      if (entry) entry.count++;
    }
  }

  onRedactedRead(path: string): void {
    for (const { receipt } of this.working()) entryIn(receipt.redacted, path);
  }

  /** Settles once the stored receipts have all that has happened so far. */
  async save(): Promise<void> {
    this.collectUsage();
    const { revision } = this;
    for (const { receipt } of this.working()) this.write(receipt);
    // Whoever asked is about to read them, and need not be told of a change.
    this.revision = revision;
    await this.settled();
  }

  settled(): Promise<void> {
    return this.ends.run(async () => {});
  }

  /** Call before the guest stops. */
  async close(): Promise<void> {
    for (const turn of this.working()) this.setTurnWorking(turn, false);
    await this.settled();
  }

  private working(): OpenTurn[] {
    return [...this.latest.values()].filter(({ isWorking }) => isWorking);
  }

  private setTurnWorking(turn: OpenTurn, isWorking: boolean): void {
    if (turn.isWorking === isWorking) return;
    this.collectUsage();
    turn.isWorking = isWorking;
    const ended = new Date().toISOString();
    if (isWorking) turn.receipt.ended = null;
    else this.ends.run(() => this.end(turn, ended)).catch((error: unknown) => this.logFailure(error));
  }

  private async end(turn: OpenTurn, ended: string): Promise<void> {
    const { receipt } = turn;
    // This also brings in the changes that the file server has not reported yet.
    await this.parts.saveGuestRecord();
    if (turn.hasUnstoredChanges) {
      turn.hasUnstoredChanges = false;
      const { redacted = [], ...changes } = (await this.parts.checkpoints.afterTurn(receipt.checkpoint)) ?? {};
      Object.assign(receipt, changes);
      for (const path of redacted) entryIn(receipt.redacted, path);
    }
    if (!turn.isWorking) receipt.ended = ended;
    this.write(receipt);
  }

  private collectUsage(): void {
    const { hosts, secrets } = this.parts.takeUsage();
    for (const { receipt } of this.working()) {
      for (const name of secrets) entryIn(receipt.secrets, name);
      for (const { host, port, bytesSent, bytesReceived } of hosts) {
        const fresh = { host, port, bytesSent: 0, bytesReceived: 0 };
        // Whatever does not fit is still counted, so that a guest cannot hide an upload behind many hosts.
        const entry =
          entryIn(receipt.hosts, fresh, (one) => one.host === host && one.port === port) ??
          Object.assign(receipt.hosts.at(-1) ?? fresh, { host: OTHER_HOSTS, port: 0 });
        entry.bytesSent += bytesSent;
        entry.bytesReceived += bytesReceived;
      }
    }
  }

  private write(receipt: Receipt): void {
    this.revision++;
    try {
      writeReceipt(this.parts.id, receipt);
    } catch (error) {
      this.logFailure(error);
    }
  }

  private logFailure(error: unknown): void {
    this.parts.log(`could not record a turn's receipt: ${errorMessage(error)}`);
  }
}
