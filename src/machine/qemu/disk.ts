import { runJailed } from "../../image/jail.ts";
import { createMachine, type DiskRecord, diskFile, machineFolder, recordDisk } from "../../store/instance.ts";

const qemuImg = (runtime: string, folder: string, ...args: string[]): Promise<string> =>
  runJailed("boot_failed", { runtime, options: ["--bind", folder, "/machine"], command: ["qemu-img", ...args] });

const DISK = diskFile("/machine", "qcow2");

export function createDisk(runtime: string, id: string, base: string, sizeGb: number): Promise<void> {
  return createMachine(id, base, { format: "qcow2", sizeGb }, async (folder) => {
    // Small subclusters: a first write copies 4 KiB from the base, not a whole cluster.
    await qemuImg(
      runtime,
      folder,
      "create",
      "-q",
      "-f",
      "qcow2",
      "-o",
      "extended_l2=on,cluster_size=128k",
      "-F",
      "raw",
      "-b",
      "base.raw",
      DISK,
      `${sizeGb}G`,
    );
  });
}

/** The guest grows its file system to match at boot. */
export async function growDisk(runtime: string, id: string, disk: DiskRecord, sizeGb: number): Promise<void> {
  await qemuImg(runtime, machineFolder(id), "resize", "-q", "-f", "qcow2", DISK, `${sizeGb}G`);
  recordDisk(id, { ...disk, sizeGb });
}
