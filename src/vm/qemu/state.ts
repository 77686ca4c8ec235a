// A guest's state in a folder: its memory and its devices. Both a suspended guest and a template are stored like this.
import fs from "node:fs";
import path from "node:path";
import { crc32 } from "node:zlib";
import * as z from "zod/mini";
import { savedBudget } from "../../store/saved.ts";
import { JAILED_DEVICES } from "./arguments.ts";
import { type MemoryMap, memoryOf, restoreMemory, saveMemory } from "./memory.ts";
import type { Qemu } from "./process.ts";

export const STATE = z.object({
  memory: z.object({ runs: z.array(z.tuple([z.int(), z.int()])), checksum: z.int() }),
  devicesChecksum: z.int(),
});

export const devicesIn = (folder: string): string => path.join(folder, "devices");
export const memoryIn = (folder: string): string => path.join(folder, "memory");

export const checksumOf = (file: string): number => crc32(fs.readFileSync(file));

/** Stops the guest. The state of its devices goes to the file that QEMU's jail was given. */
export async function saveState({ monitor, pid }: Qemu, ramMb: number, folder: string): Promise<MemoryMap> {
  await monitor.command("stop");
  await monitor.migrate("migrate", JAILED_DEVICES);
  return saveMemory(memoryOf(await pid), ramMb * 2 ** 20, memoryIn(folder), savedBudget());
}

/** QEMU must have been started with `-incoming defer`. */
export async function loadState({ monitor, pid }: Qemu, folder: string, memory: MemoryMap): Promise<void> {
  await monitor.command("query-status");
  restoreMemory(memoryOf(await pid), memoryIn(folder), memory);
  await monitor.migrate("migrate-incoming", JAILED_DEVICES);
  await monitor.command("cont");
}
