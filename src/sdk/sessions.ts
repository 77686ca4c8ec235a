// Listing, stopping and deleting sessions.

import fs from "node:fs";
import path from "node:path";
import { approvalFile } from "../config/approval.ts";
import { JobFolder } from "../jobs/store.ts";
import { folderKey } from "../store/identity.ts";
import { tryLock, withLock } from "../store/lock.ts";
import { MARKER } from "../store/marker.ts";
import { cacheFolder, checkpointsFolder, instanceFolder, jobsFolder } from "../store/paths.ts";
import { hasSaved } from "../store/saved.ts";
import { forgetFolders, isGone, readSession, sessionFile, sessionIds } from "../store/sessions.ts";
import { storageOf } from "../store/storage.ts";
import { connect } from "../supervisor/client.ts";
import type { Status } from "../supervisor/protocol.ts";
import { whileStopped } from "../supervisor/stop.ts";
import type { Session } from "../support/api.ts";
import { errorMessage, VibeboxError } from "../support/errors.ts";
import { namesIn, removeTree, spaceUsed } from "../support/files.ts";
import { within } from "../support/time.ts";

const STATUS_MS = 2000;

export async function statusOf(id: string): Promise<Status | undefined> {
  const client = await connect(id);
  if (!client) return undefined;
  try {
    return await within(STATUS_MS, "", client.request("status", null));
  } catch {
    // One that is too busy to answer is still there.
    return client.link.isOpen ? { state: "running", clients: 0, ports: [] } : undefined;
  } finally {
    client.close();
  }
}

export const stateOf = (id: string, status: Status | undefined): Session["state"] =>
  status ? (status.state === "starting" ? "starting" : "running") : hasSaved(id) ? "suspended" : "stopped";

/** The most recently used first. A record that cannot be read is left out, and passed to `onProblem`. */
export async function listSessions(onProblem: (message: string) => void = () => {}): Promise<Session[]> {
  const describe = async (id: string): Promise<Session[]> => {
    try {
      const session = readSession(id);
      if (!session) return [];
      const { name, directory } = session;
      const status = await statusOf(id);
      const lastActive = status?.clients ? new Date().toISOString() : session.lastActive;
      return [
        {
          id,
          name,
          directory,
          state: stateOf(id, status),
          clients: status?.clients ?? 0,
          lastActive,
          gone: isGone(session),
          storage: storageOf(id),
        },
      ];
    } catch (error) {
      onProblem(errorMessage(error));
      return [];
    }
  };
  const sessions = (await Promise.all(sessionIds().map(describe))).flat();
  return sessions.sort((one, other) => (one.lastActive < other.lastActive ? 1 : -1));
}

function deleteInstance(id: string): void {
  removeTree(instanceFolder(id));
  removeTree(sessionFile(id));
}

/** What the user approved stays: it belongs to the project, and a fresh sandbox must not start from less care. */
export async function resetProject(directory: string, id: string | undefined): Promise<void> {
  const removeMarker = (): void => removeTree(path.join(directory, MARKER));
  if (!id) return removeMarker();
  await whileStopped(id, { powerOff: true }, () => {
    removeMarker();
    deleteInstance(id);
  });
}

/** Deletes all that vibebox keeps about a session. Returns false if it is in use and `onlyIfIdle` is set. */
export async function forgetSession(id: string, onlyIfIdle = false): Promise<boolean> {
  const forgotten = await whileStopped(id, { powerOff: true, onlyIfIdle }, async () => {
    for (const job of JobFolder.all(id)) {
      job.wish("cancel");
      await withLock(job.path, "exclusive", () =>
        whileStopped(job.id, { powerOff: true }, () => removeTree(instanceFolder(job.id))),
      );
    }
    for (const folder of [jobsFolder(id), checkpointsFolder(id)]) removeTree(folder);
    forgetFolders(id);
    removeTree(approvalFile(id));
    deleteInstance(id);
    return true;
  });
  return forgotten ?? false;
}

/** Stops idle sandboxes, deletes the cache, and gives the bytes freed. */
export async function purgeCache(): Promise<number> {
  if (!folderKey(cacheFolder())) return 0;
  let fd = tryLock(cacheFolder(), "exclusive");
  if (fd === undefined) {
    const live = (await listSessions()).filter(({ state }) => state === "running" || state === "starting");
    const stopped = await Promise.all(
      live.map(({ id }) => whileStopped(id, { powerOff: true, onlyIfIdle: true }, () => true)),
    );
    fd = tryLock(cacheFolder(), "exclusive");
    const users = live.filter((_, at) => !stopped[at]).map(({ directory }) => directory);
    if (fd === undefined)
      throw new VibeboxError(
        "busy",
        "the cache is in use by a sandbox or a build",
        "Run `vibebox stop --all`, and try again.",
        users,
      );
  }
  try {
    const freed = spaceUsed(cacheFolder());
    // The folder itself may be a symlink or a mount point of the user's.
    for (const name of namesIn(cacheFolder())) removeTree(path.join(cacheFolder(), name));
    await fs.promises.rmdir(cacheFolder()).catch(() => {});
    return freed;
  } finally {
    fs.closeSync(fd);
  }
}
