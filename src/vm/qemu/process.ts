// Starts one QEMU and its virtiofsd processes, each in its own jail.
import fs from "node:fs";
import type { Socket } from "node:net";
import os from "node:os";
import path from "node:path";
import { text } from "node:stream/consumers";
import { procOptions, spawnJailed } from "../../host/jail.ts";
import { machineFolder } from "../../store/instance.ts";
import { Tail } from "../../support/text.ts";
import type { MachineSpec } from "../driver.ts";
import type { VmProcesses } from "../processes.ts";
import { FD, JAILED_DEVICES, JAILED_KERNEL, JAILED_MEMORY } from "./arguments.ts";
import { Monitor } from "./monitor.ts";
import { serveShare } from "./shares.ts";

/** Descriptors for bubblewrap, after QEMU's own. */
const FD_INFO = 7;
const FD_KERNEL = 8;

/** A tmpfs, which holds the guest's memory, is limited to half of the host's memory unless it is given a size. */
export const tmpfsLimitMb = (): number => Math.floor((os.totalmem() * 0.45) / 2 ** 20);

export interface QemuSetup {
  spec: MachineSpec;
  runtime: string;
  kvm: boolean;
  command: string[];
  hasDisk: boolean;
  /** The host's file for the state of QEMU's devices. */
  devices: string;
  /** An empty folder for virtiofsd's sockets. */
  sockets: string;
}

export interface Qemu {
  link: Socket;
  filesPort: Socket;
  console: Socket;
  monitor: Monitor;
  pid: Promise<number>;
  errors: Tail;
}

function jailOptions({ spec, kvm, hasDisk, devices, sockets }: QemuSetup): string[] {
  const machine = machineFolder(spec.id);
  const disk = [
    // The base is a hard link that other instances share.
    ...["--ro-bind", path.join(machine, "base.raw"), "/machine/base.raw"],
    ...["--bind", path.join(machine, "disk.qcow2"), "/machine/disk.qcow2"],
  ];
  return [
    ...(spec.ramMb > tmpfsLimitMb() ? ["--size", String(spec.ramMb * 2 ** 20)] : []),
    ...["--tmpfs", path.dirname(JAILED_MEMORY)],
    ...["--info-fd", String(FD_INFO), ...procOptions(), ...(kvm ? ["--dev-bind", "/dev/kvm", "/dev/kvm"] : [])],
    ...["--file", String(FD_KERNEL), JAILED_KERNEL, "--bind", devices, JAILED_DEVICES, ...(hasDisk ? disk : [])],
    ...["--ro-bind", spec.initramfs, "/machine/initramfs", "--ro-bind", sockets, "/sockets"],
  ];
}

export async function startQemu(processes: VmProcesses, setup: QemuSetup): Promise<Qemu> {
  const { spec, runtime, command, sockets } = setup;
  const daemons = spec.shares.map((share) => serveShare(runtime, path.join(sockets, share.tag), share));
  for (const { child } of daemons) processes.add("virtiofsd", child);
  await processes.whileRunning(Promise.all(daemons.map(({ listening }) => listening)));

  const kernel = fs.openSync(path.join(machineFolder(spec.id), "kernel"), "r");
  const qemu = spawnJailed({
    runtime,
    options: jailOptions(setup),
    command,
    // QEMU inherits the lock, so the next QEMU cannot start until this process has exited.
    descriptors: ["pipe", "pipe", "pipe", "pipe", "pipe", kernel, spec.lock],
  });
  fs.closeSync(kernel);
  processes.add("QEMU", qemu);
  const streams = qemu.stdio as unknown as Record<3 | 4 | 5 | 6 | 7, Socket>;
  for (const port of [FD.link, FD.files, FD.console] as const) streams[port].on("error", () => {});
  const errors = new Tail();
  qemu.stderr?.on("data", (chunk: Buffer) => errors.add(chunk));
  return {
    link: streams[FD.link],
    filesPort: streams[FD.files],
    console: streams[FD.console].on("data", spec.report.console),
    monitor: Monitor.connect(streams[FD.monitor], spec.report.mark),
    pid: text(streams[FD_INFO]).then((info) => Number(/"child-pid": *(\d+)/.exec(info)?.[1])),
    errors,
  };
}
