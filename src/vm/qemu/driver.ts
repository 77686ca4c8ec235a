// The Linux driver: runs QEMU and virtiofsd from the cached runtime, each in its own jail.

import path from "node:path";
import type { Progress } from "../../cache/cache.ts";
import { guestArchitecture } from "../../host/architecture.ts";
import { requireHost } from "../../host/checks.ts";
import { bubblewrap } from "../../host/jail.ts";
import { tryRun } from "../../host/try-run.ts";
import { folderKey } from "../../store/identity.ts";
import { checkedRuntimeFolder } from "../../store/paths.ts";
import { dropSaved, hasSaved, savedFolder } from "../../store/saved.ts";
import { recordBootTime, slownessOf } from "../../store/slowness.ts";
import { digest } from "../../support/digest.ts";
import { errorMessage, VibeboxError } from "../../support/errors.ts";
import { makePrivateFolder, removeTree } from "../../support/files.ts";
import { afterAwake, within } from "../../support/time.ts";
import type { Driver, Machine, MachineSpec, Reporter } from "../driver.ts";
import { guestRebooted, VmProcesses } from "../processes.ts";
import { type Acceleration, hostAcceleration } from "./acceleration.ts";
import { type Hardware, qemuCommand } from "./arguments.ts";
import { growDisk, makeDisk } from "./disk.ts";
import { kvmFault, watchKvmBoot } from "./kvm-watch.ts";
import { type MemoryMap, releaseKernel } from "./memory.ts";
import { type Monitor, MonitorClosedError } from "./monitor.ts";
import { startQemu, tmpfsLimitMb } from "./process.ts";
import { clearSnapshot, consumeSnapshot, deleteSavedMemory, devicesFile, saveSnapshot } from "./snapshot.ts";
import { loadState } from "./state.ts";
import { dropTemplate, makeTemplate, openTemplate, templateFolder } from "./template.ts";

const DISK_RETRY_MS = 2000;

/** Set once KVM has failed a boot. */
let fallback: Acceleration | undefined;

function fallBackToEmulation(error: unknown): boolean {
  const fault = kvmFault(error);
  if (fault) fallback = { kvm: false, reason: `it failed: ${fault}` };
  return fault !== undefined;
}

/** bubblewrap can set the size of the tmpfs that holds the guest's memory since 0.7. */
async function possibleMemory({ ramMb, report }: MachineSpec): Promise<number> {
  if (ramMb <= tmpfsLimitMb() || (await tryRun(bubblewrap(), ["--help"])).includes("--size")) return ramMb;
  report.notice(`the sandbox gets ${tmpfsLimitMb()} MB of memory: more needs bubblewrap 0.7 or later`);
  return tmpfsLimitMb();
}

/** Handles the failure of a step that must not stop the sandbox. QEMU's exit is reported by VmProcesses instead. */
const logFailure =
  (report: Reporter, step: string) =>
  (error: unknown): void => {
    if (!(error instanceof MonitorClosedError)) report.mark(`could not ${step}: ${errorMessage(error)}`);
  };

interface Launch {
  spec: MachineSpec;
  runtime: string;
  hardware: Hardware;
  stamp: string;
}

/** QEMU pauses the guest when a write finds the host's disk full. This retries the write until it succeeds. */
function watchForFullDisk(
  monitor: Monitor,
  { report }: MachineSpec,
): { isPaused(): boolean; onError(): void; close(): void } {
  let paused = false;
  let cancel = (): void => {};
  const recovered = (): void => {
    paused = false;
    report.notice("the host's disk has room again, so the sandbox is running again");
  };
  return {
    isPaused: () => paused,
    onError() {
      if (!paused)
        report.notice("the host's disk is full, so the sandbox is paused; free some space to let it continue");
      paused = true;
      cancel();
      cancel = afterAwake(DISK_RETRY_MS, () => {
        monitor.command("cont").catch(logFailure(report, "unpause the guest"));
        cancel = afterAwake(DISK_RETRY_MS / 2, recovered);
      });
    },
    close: () => cancel(),
  };
}

/** `saved` is the state to load instead of booting. */
async function launch(parts: Launch, saved?: { folder: string; memory: MemoryMap }): Promise<Machine> {
  const { spec, runtime, hardware, stamp } = parts;
  const { id, report } = spec;
  const processes = new VmProcesses(report);
  const sockets = makePrivateFolder(path.join(checkedRuntimeFolder(), id));
  const ended = processes.ended.finally(() => removeTree(sockets));
  const kill = (): Promise<void> => processes.kill().then(() => ended.then(() => {}));
  try {
    const qemu = await startQemu(processes, {
      spec,
      runtime,
      kvm: hardware.kvm,
      command: [...qemuCommand(hardware), ...(saved ? ["-incoming", "defer"] : [])],
      hasDisk: true,
      devices: devicesFile(id),
      sockets,
    });
    report.mark("QEMU started");
    const { link, filesPort, monitor } = qemu;
    const disk = watchForFullDisk(monitor, spec);
    void ended.then(disk.close);
    const kvmBoot =
      hardware.kvm && !saved
        ? watchKvmBoot(
            monitor,
            () => qemu.errors.lines(100),
            (error) => void processes.kill(error),
          )
        : undefined;
    qemu.console.once("data", () => kvmBoot?.close());
    void ended.then(kvmBoot?.close);
    monitor.onEvent = (name, data) => {
      if (name === "VSERPORT_CHANGE" || name === "BLOCK_IO_ERROR") kvmBoot?.close();
      if (name === "SHUTDOWN" && data.reason === "guest-reset") void processes.kill(guestRebooted());
      if (name === "BLOCK_IO_ERROR" && data.action === "stop") disk.onError();
      if (name === "VSERPORT_CHANGE" && data.id === "guestd" && !data.open) link.destroy();
    };
    monitor
      .command("query-status")
      .then(async () => releaseKernel(await qemu.pid))
      .catch(logFailure(report, "free QEMU's copy of the kernel"));
    if (saved)
      await within(
        60_000 * slownessOf(id),
        "loading the saved memory",
        processes.whileRunning(loadState(qemu, saved.folder, saved.memory)),
      );

    const quit = async (): Promise<void> => {
      await monitor.command("quit").catch(logFailure(report, "ask QEMU to quit"));
      await ended;
    };
    return {
      link,
      filesPort,
      ended,
      isPaused: disk.isPaused,
      freeze: (frozen) => monitor.command(frozen ? "stop" : "cont"),
      kill,
      fallBack: kvmBoot && fallBackToEmulation,
      isBooting: kvmBoot?.isBooting,
      async suspend(state) {
        try {
          await saveSnapshot(id, { stamp, state }, spec.ramMb, qemu, quit);
        } finally {
          await kill();
          if (!hasSaved(id)) dropSaved(id);
        }
      },
    };
  } catch (error) {
    await kill();
    if (!saved) await requireHost();
    throw error;
  }
}

async function tryToResume(parts: Launch): Promise<Machine | undefined> {
  const { id, report } = parts.spec;
  try {
    const snapshot = consumeSnapshot(id, parts.stamp);
    if (!snapshot) return undefined;
    const machine = await launch(parts, { folder: savedFolder(id), memory: snapshot.memory });
    deleteSavedMemory(id).catch(logFailure(report, "delete the saved memory"));
    return { ...machine, resumed: { state: snapshot.state } };
  } catch (error) {
    report.progress(`booting afresh, without the saved memory: ${errorMessage(error)}`);
    if (error instanceof VibeboxError) for (const line of error.details) report.mark(line);
    return undefined;
  }
}

async function tryTemplate(parts: Launch, folder: string): Promise<Machine | undefined> {
  const { id, report } = parts.spec;
  try {
    const template = openTemplate(folder, devicesFile(id));
    if (!template) return undefined;
    if (parts.hardware.kvm) recordBootTime(id, template.bootMs);
    const machine = await launch(parts, { folder, memory: template.memory });
    return { ...machine, dropTemplate: () => dropTemplate(folder) };
  } catch (error) {
    report.mark(`booting afresh, without the template: ${errorMessage(error)}`);
    dropTemplate(folder);
    return undefined;
  }
}

async function start(spec: MachineSpec, runtime: string): Promise<Machine> {
  const { id, report, cpuCount, ramMb, shares } = spec;
  const acceleration = fallback ?? hostAcceleration();
  if (!acceleration.kvm) report.progress(`no KVM (${acceleration.reason}): using emulation, which is slower`);
  const hardware = {
    architecture: guestArchitecture().gnu,
    kvm: acceleration.kvm,
    cpuCount,
    ramMb,
    shares: shares.map(({ tag }) => tag),
  };
  const stamp = digest([spec.stamp, qemuCommand(hardware), runtime, shares.map(({ source }) => folderKey(source))]);
  const parts = { spec, runtime, hardware, stamp };
  const resumed = await tryToResume(parts);
  if (resumed) return resumed;
  clearSnapshot(id);
  const folder = templateFolder(spec, runtime, hardware);
  if (!folder) return launch(parts);
  return (
    (await tryTemplate(parts, folder)) ?? {
      ...(await launch(parts)),
      makeTemplate: (signal) => makeTemplate({ ...spec, signal }, runtime, hardware, folder),
    }
  );
}

/** `runtime` returns the runtime's folder, and builds the runtime unless it is cached. */
export const qemuDriver = (runtime: (progress: Progress, refresh?: boolean) => Promise<string>): Driver => ({
  name: "qemu",
  diskFormat: "qcow2",
  prepare: async (progress, refresh) => void (await runtime(progress, refresh)),
  makeDisk: async (folder, sizeGb) => makeDisk(await runtime(() => {}), folder, sizeGb),
  growDisk: async (folder, sizeGb) => growDisk(await runtime(() => {}), folder, sizeGb),
  start: async (spec) => start({ ...spec, ramMb: await possibleMemory(spec) }, await runtime(spec.report.progress)),
});
