// The retention rules: which checkpoints are kept. No I/O.
import { isTurn, type StoredCheckpoint } from "./records.ts";

const KEEP = { recent: 20, days: 14, named: 100, machines: 3, turns: 50 };

/**
 * Keeps the newest unnamed checkpoints, the last of each recent day, the named ones, the newest disks, the newest
 * turns, and those whose ids are `needed`. `all` has the newest first.
 */
export function retained(all: readonly StoredCheckpoint[], needed: readonly number[] = []): StoredCheckpoint[] {
  const day = ({ time }: StoredCheckpoint): string => time.slice(0, 10);
  // Disks saved before an undo are counted separately, so that restoring a disk repeatedly never evicts that disk.
  const machines = [true, false].flatMap((automatic) =>
    all.filter(({ machine, cause }) => machine && (cause.code === "before-undo") === automatic).slice(0, KEEP.machines),
  );
  const regular = all.filter((one) => !isTurn(one));
  const inUse = all.filter(({ id }) => needed.includes(id));
  const kept = new Set([
    ...all.filter(isTurn).slice(0, KEEP.turns),
    ...regular.filter(({ name }) => !name).slice(0, KEEP.recent),
    ...regular.filter((one, at) => regular.findIndex((other) => day(other) === day(one)) === at).slice(0, KEEP.days),
    ...all.filter(({ name }) => name).slice(0, KEEP.named),
    ...all.filter(({ id }) => id === regular[0]?.next),
    ...machines,
    ...inUse,
  ]);
  return all
    .filter((one) => kept.has(one))
    .map((one) => ({ ...one, machine: one.machine && (machines.includes(one) || inUse.includes(one)) }));
}
