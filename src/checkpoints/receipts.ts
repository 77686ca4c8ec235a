// The receipts of turns: one file for each turn's checkpoint, which is deleted with it.
import path from "node:path";
import * as z from "zod/mini";
import { checkpointsFolder } from "../store/paths.ts";
import { readRecordIfIntact, writeRecord } from "../store/records.ts";
import type { Author, FileChange, Turn } from "../support/api.ts";
import { makePrivateFolder, namesIn, removeTree } from "../support/files.ts";
import { readIndex } from "./index-file.ts";
import { isTurn } from "./records.ts";

export const MAX_RECEIPT_FILES = 500;
export const MAX_RECEIPT_ENTRIES = 200;

/** `conversation` is the agent's own id for it. */
export type Receipt = Turn & { conversation?: string };

const texts = z.array(z.string());

const FILE_CHANGE: z.ZodMiniType<FileChange> = z.object({
  ...{ path: z.string(), status: z.enum(["added", "modified", "deleted"]), runsOnHost: z.boolean() },
  ...{ linesAdded: z.optional(z.int()), linesRemoved: z.optional(z.int()) },
  ...{ renamedFrom: z.optional(z.string()), renamedTo: z.optional(z.string()) },
  changedBy: z.optional(z.enum(["guest", "host", "both", "unknown"])),
});

export const RECEIPT: z.ZodMiniType<Receipt> = z.object({
  ...{ checkpoint: z.int(), agent: z.string(), prompt: z.string() },
  ...{ started: z.iso.datetime(), ended: z.nullable(z.iso.datetime()), files: z.array(FILE_CHANGE) },
  ...{ totalFiles: z.int(), held: texts, redacted: texts, secrets: texts, conversation: z.optional(z.string()) },
  hosts: z.array(z.object({ host: z.string(), port: z.int(), bytesSent: z.number(), bytesReceived: z.number() })),
  refused: z.array(
    z.object({ host: z.string(), port: z.optional(z.int()), toAllow: z.optional(z.string()), count: z.int() }),
  ),
});

export const turnsFolder = (id: string): string => path.join(checkpointsFolder(id), "turns");

export function writeReceipt(id: string, receipt: Receipt): void {
  writeRecord(path.join(makePrivateFolder(turnsFolder(id)), `${receipt.checkpoint}.json`), receipt, { flush: false });
}

/** The newest first. This needs no lock. */
export const readReceipts = (id: string): Receipt[] =>
  readIndex(id)
    .checkpoints.filter(isTurn)
    .flatMap((checkpoint) => readRecordIfIntact(path.join(turnsFolder(id), `${checkpoint.id}.json`), RECEIPT) ?? []);

/** A receipt that is cut short lists the guest's own files last, so the rest are the guest's if it has any of those. */
export function authorsInTurn(id: string, checkpoint: number): (relative: string) => Author {
  const receipt = readRecordIfIntact(path.join(turnsFolder(id), `${checkpoint}.json`), RECEIPT);
  const listed = new Map(receipt?.files.map((file) => [file.path.replace(/\/$/, ""), file.changedBy]));
  const hasAllOthers =
    receipt && (receipt.totalFiles === receipt.files.length || receipt.files.at(-1)?.changedBy === "guest");
  return (relative) => listed.get(relative) ?? (hasAllOthers ? "guest" : "unknown");
}

export function pruneReceipts(id: string, kept: number[]): void {
  for (const name of namesIn(turnsFolder(id)))
    if (/^\d/.test(name) && !kept.includes(Number.parseInt(name, 10))) removeTree(path.join(turnsFolder(id), name));
}
