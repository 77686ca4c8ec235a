// Saves and loads a suspended guest: its memory, its devices' state, and a stamp of the setup that they need.

import fs from "node:fs";
import * as z from "zod/mini";
import { diskFile, machineFolder } from "../../store/instance.ts";
import { readRecord, writeRecord } from "../../store/records.ts";
import { dropSaved, enforceBudget, savedFolder, savedRecord } from "../../store/saved.ts";
import { digest } from "../../support/digest.ts";
import { makePrivateFolder, removeTree } from "../../support/files.ts";
import type { Qemu } from "./process.ts";
import { checksumOf, devicesIn, memoryIn, STATE, saveState } from "./state.ts";

const SNAPSHOT = z.extend(STATE, {
  stamp: z.string(),
  /** Changes with any write to the disk. */
  generation: z.string(),
  state: z.unknown(),
});

export type Snapshot = z.infer<typeof SNAPSHOT>;

export const devicesFile = (id: string): string => devicesIn(savedFolder(id));

function diskGeneration(id: string): string {
  const { ino, size, mtimeNs } = fs.statSync(diskFile(machineFolder(id), "qcow2"), { bigint: true });
  return `${ino}-${size}-${mtimeNs}`;
}

/**
 * Reads the saved guest's record and deletes it, so that a snapshot is used at most once. Throws the reason if a
 * snapshot exists but cannot be used.
 */
export function consumeSnapshot(id: string, stamp: string): Snapshot | undefined {
  try {
    const record = readRecord(savedRecord(id), z.object({ snapshot: SNAPSHOT, digest: z.string() }));
    if (!record) return undefined;
    const { snapshot } = record;
    if (digest(snapshot) !== record.digest || checksumOf(devicesFile(id)) !== snapshot.devicesChecksum)
      throw new Error("it is damaged");
    if (snapshot.stamp !== stamp) throw new Error("the config or vibebox itself has changed");
    if (snapshot.generation !== diskGeneration(id)) throw new Error("the disk has changed");
    return snapshot;
  } finally {
    removeTree(savedRecord(id));
  }
}

/** Deletes the saved guest, and leaves an empty devices file for QEMU's jail to bind. */
export function clearSnapshot(id: string): void {
  dropSaved(id);
  makePrivateFolder(savedFolder(id));
  fs.writeFileSync(devicesFile(id), "", { mode: 0o600 });
}

export const deleteSavedMemory = (id: string): Promise<void> => fs.promises.unlink(memoryIn(savedFolder(id)));

/** `quit` ends QEMU, so that the disk cannot change afterwards. */
export async function saveSnapshot(
  id: string,
  parts: Pick<Snapshot, "stamp" | "state">,
  ramMb: number,
  qemu: Qemu,
  quit: () => Promise<void>,
): Promise<void> {
  const memory = await saveState(qemu, ramMb, savedFolder(id));
  await quit();
  const snapshot: Snapshot = {
    ...parts,
    generation: diskGeneration(id),
    memory,
    devicesChecksum: checksumOf(devicesFile(id)),
  };
  writeRecord(savedRecord(id), { snapshot, digest: digest(snapshot) });
  enforceBudget(id);
}
