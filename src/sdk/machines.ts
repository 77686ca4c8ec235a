// Copies of a sandbox's whole disk, for checkpoints and jobs.
import fs from "node:fs";
import { copyMachine, machineFolder, readDisk } from "../store/instance.ts";
import { tryLock } from "../store/lock.ts";
import { instanceFolder } from "../store/paths.ts";
import { connect } from "../supervisor/client.ts";
import { VibeboxError } from "../support/errors.ts";
import { removeTree } from "../support/files.ts";
import { pause } from "../support/time.ts";

export const hasMachine = (id: string): boolean => readDisk(id) !== undefined;

/** A running guest writes out its files and stands still for the copy; nobody is thrown out. */
export async function copyMachineOf(id: string, folder: string): Promise<void> {
  if (!hasMachine(id))
    throw new VibeboxError(
      "not_found",
      "this project has no sandbox yet, so there is no disk to keep",
      "Enter it first.",
    );
  for (; ; await pause(50)) {
    const client = await connect(id);
    if (await client?.request("copyMachine", { folder }).finally(() => client.close())) return;
    const fd = tryLock(instanceFolder(id), "exclusive");
    if (fd !== undefined) return copyMachine(machineFolder(id), folder).finally(() => fs.closeSync(fd));
  }
}

/** Call while the sandbox is stopped. */
export async function replaceMachine(id: string, from: string): Promise<void> {
  const [current, next, old] = ["", ".restored", ".old"].map((ending) => machineFolder(id) + ending) as [
    string,
    string,
    string,
  ];
  for (const folder of [next, old]) removeTree(folder);
  await copyMachine(from, next);
  if (fs.existsSync(current)) fs.renameSync(current, old);
  fs.renameSync(next, current);
  removeTree(old);
}
