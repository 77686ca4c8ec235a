// A template is the saved memory of a guest that has just booted, and has no disk, share or identity yet. Every guest
// with the same kernel and hardware starts from it instead of booting. It is only a cache.
import { once } from "node:events";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import * as z from "zod/mini";
import { tryLock } from "../../store/lock.ts";
import { cacheFolder, checkedRuntimeFolder } from "../../store/paths.ts";
import { readRecord, writeRecord } from "../../store/records.ts";
import { savedBudget } from "../../store/saved.ts";
import { digest } from "../../support/digest.ts";
import { tolerating } from "../../support/errors.ts";
import { entryAt, makePrivateFolder, namesIn, removeTree } from "../../support/files.ts";
import type { MachineSpec } from "../driver.ts";
import { VmProcesses } from "../processes.ts";
import { EMPTY_DISK, type Hardware, qemuCommand } from "./arguments.ts";
import { startQemu } from "./process.ts";
import { checksumOf, devicesIn, STATE, saveState } from "./state.ts";

const MAX_TEMPLATES = 4;
const UNFINISHED = ".new";

const TEMPLATE = z.extend(STATE, { bootMs: z.number() });

export type Template = z.infer<typeof TEMPLATE>;

const templatesFolder = (): string => path.join(cacheFolder(), "templates");
const recordIn = (folder: string): string => path.join(folder, "template.json");

/** Under KVM, the guest's kernel has chosen its code for this processor and this host kernel. */
const hostStamp = (): unknown => [
  os.release(),
  [...new Set(fs.readFileSync("/proc/cpuinfo", "utf8").match(/^(model name|flags|Features|CPU part)\s*:.*/gm))],
];

/** Where the template for this guest is, or would be. Undefined if the guest cannot use one. */
export function templateFolder({ system }: MachineSpec, runtime: string, hardware: Hardware): string | undefined {
  if (!system || !savedBudget()) return undefined;
  return path.join(templatesFolder(), digest([system, runtime, qemuCommand(hardware), hardware.kvm && hostStamp()]));
}

export function dropTemplate(folder: string): void {
  removeTree(recordIn(folder));
  removeTree(folder);
}

/**
 * Copies the state of the template's devices to `devices`, since QEMU may write to that file. Throws the reason if a
 * template exists but cannot be used.
 */
export function openTemplate(folder: string, devices: string): Template | undefined {
  const record = readRecord(recordIn(folder), z.object({ template: TEMPLATE, digest: z.string() }));
  if (!record) return undefined;
  fs.copyFileSync(devicesIn(folder), devices);
  if (digest(record.template) !== record.digest || checksumOf(devices) !== record.template.devicesChecksum)
    throw new Error("it is damaged");
  fs.utimesSync(folder, new Date(), new Date());
  return record.template;
}

/** Keeps the templates that were used last, and deletes what an interrupted build has left. */
function evict(): void {
  const folders = namesIn(templatesFolder()).map((name) => path.join(templatesFolder(), name));
  const usedAt = (folder: string): number => entryAt(folder)?.mtimeMs ?? 0;
  const finished = folders.filter((folder) => !folder.endsWith(UNFINISHED));
  for (const folder of finished.sort((one, other) => usedAt(other) - usedAt(one)).slice(MAX_TEMPLATES))
    dropTemplate(folder);
  for (const folder of folders.filter((one) => one.endsWith(UNFINISHED))) {
    const lock = tryLock(folder, "exclusive");
    if (lock === undefined) continue;
    removeTree(folder);
    fs.closeSync(lock);
  }
}

/** Boots a guest with an empty disk and empty shares, and saves it in `folder` once guestd has spoken. */
async function bootAndSave(spec: MachineSpec, runtime: string, hardware: Hardware, folder: string): Promise<Template> {
  const processes = new VmProcesses(spec.report);
  const sockets = makePrivateFolder(path.join(checkedRuntimeFolder(), `${spec.id}-template`));
  const source = makePrivateFolder(path.join(folder, "empty"));
  const cancel = (): void => void processes.kill();
  spec.signal.addEventListener("abort", cancel);
  try {
    fs.writeFileSync(devicesIn(folder), "", { mode: 0o600 });
    const started = performance.now();
    const qemu = await startQemu(processes, {
      spec: { ...spec, shares: spec.shares.map((share) => ({ ...share, source })) },
      runtime,
      kvm: hardware.kvm,
      command: qemuCommand(hardware, EMPTY_DISK),
      hasDisk: false,
      devices: devicesIn(folder),
      sockets,
    });
    await processes.whileRunning(once(qemu.link, "data"));
    const bootMs = Math.round(performance.now() - started);
    const memory = await processes.whileRunning(saveState(qemu, spec.ramMb, folder));
    return { memory, devicesChecksum: checksumOf(devicesIn(folder)), bootMs };
  } finally {
    spec.signal.removeEventListener("abort", cancel);
    await processes.kill();
    for (const used of [sockets, source]) removeTree(used);
  }
}

/** Does nothing if the template exists, or if another process is making it. */
export async function makeTemplate(
  spec: MachineSpec,
  runtime: string,
  hardware: Hardware,
  folder: string,
): Promise<void> {
  const unfinished = folder + UNFINISHED;
  const lock = tryLock(unfinished, "exclusive");
  if (lock === undefined) return;
  try {
    if (entryAt(recordIn(folder))) return;
    const ignore = (): void => {};
    const report = { ...spec.report, mark: ignore, console: ignore };
    const template = await bootAndSave({ ...spec, lock, report }, runtime, hardware, unfinished);
    // The checksums catch what a power cut damages.
    writeRecord(recordIn(unfinished), { template, digest: digest(template) }, { flush: false });
    removeTree(folder);
    fs.renameSync(unfinished, folder);
    spec.report.mark("template saved");
  } finally {
    fs.closeSync(lock);
    // Another process may be evicting at the same time.
    tolerating(["ENOENT"], evict);
  }
}
