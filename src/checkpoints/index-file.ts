// The list of a project's checkpoints. It is stored three ways (index.json, its backup, and a ref for each
// checkpoint), so that damage to any one of them loses nothing.

import path from "node:path";
import * as z from "zod/mini";
import { commitId } from "../store/copy-records.ts";
import { HEAD } from "../store/guest-head.ts";
import { checkpointsFolder } from "../store/paths.ts";
import { backupOf, readRecordIfIntact, writeRecordWithBackup } from "../store/records.ts";
import { entryAt } from "../support/files.ts";
import { Refs } from "../tree/refs.ts";
import { CAUSE_CODES, type StoredCheckpoint } from "./records.ts";

export interface CheckpointIndex {
  /** The newest first. */
  checkpoints: StoredCheckpoint[];
  /** Set if index.json was damaged or lost. */
  rebuiltFrom?: "backup" | "refs";
}

export const indexFile = (id: string): string => path.join(checkpointsFolder(id), "index.json");

export const storeFolder = (id: string): string => path.join(checkpointsFolder(id), "objects.git");

export const machinesFolder = (id: string): string => path.join(checkpointsFolder(id), "machines");

export const checkpointRef = (number: number): string => `checkpoints/${number}`;

export const heldRef = (number: number): string => `held/${number}`;

export const endRef = (number: number): string => `ends/${number}`;

/** records.ts explains the fields. */
const INDEX = z.object({
  checkpoints: z.array(
    z.object({
      id: z.int(),
      name: z.nullable(z.string()),
      time: z.string(),
      machine: z.boolean(),
      commit: commitId,
      cause: z.object({ code: z.enum(CAUSE_CODES), subject: z.optional(z.string()) }),
      head: z.optional(HEAD),
      guestHead: z.optional(HEAD),
      seenAtMs: z.optional(z.number()),
      next: z.optional(z.int()),
      end: z.optional(z.object({ commit: commitId, atMs: z.number() })),
      isPartialUndo: z.optional(z.boolean()),
    }),
  ),
});

const readList = (file: string): StoredCheckpoint[] | undefined => readRecordIfIntact(file, INDEX)?.checkpoints;

/** Reading changes nothing, and needs no lock. */
export function readIndex(id: string): CheckpointIndex {
  const checkpoints = readList(indexFile(id));
  if (checkpoints) return { checkpoints };
  const backup = readList(backupOf(indexFile(id)));
  const refs = new Refs(path.join(storeFolder(id), "refs"));
  const unlisted = refs.list("checkpoints").flatMap((ref): StoredCheckpoint[] => {
    const number = Number(path.basename(ref));
    const commit = refs.get(ref);
    if (!commit || !number || backup?.some((one) => one.id === number)) return [];
    const machine = entryAt(path.join(machinesFolder(id), String(number))) !== undefined;
    // It may have had a name, and named checkpoints are kept much longer, so give it a name.
    const name = `recovered-${number}`;
    return [
      { id: number, name, cause: { code: "recovered" }, time: refs.writtenAt(ref).toISOString(), machine, commit },
    ];
  });
  if (!backup && !unlisted.length) return { checkpoints: [] };
  const all = [...(backup ?? []), ...unlisted].sort((one, other) => other.id - one.id);
  return { checkpoints: all, rebuiltFrom: backup ? "backup" : "refs" };
}

export const writeIndex = (id: string, checkpoints: StoredCheckpoint[]): void =>
  writeRecordWithBackup(indexFile(id), { checkpoints });
