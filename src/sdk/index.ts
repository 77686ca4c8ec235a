// The package's public API. It never prints, prompts or exits, and it has no way to approve anything.
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { CONFIG_NAME, findProject, type Project as Place } from "../config/project.ts";
import { findId } from "../store/sessions.ts";
import { attach } from "../supervisor/attach.ts";
import { stopSession } from "../supervisor/stop.ts";
import type { Jobs, Project, ProjectOptions, Sandbox, Session, ThrowawayOptions } from "../support/api.ts";
import { fromReport, toReport, VibeboxError } from "../support/errors.ts";
import { removeTree } from "../support/files.ts";
import { diff, listCheckpoints, takeCheckpoint, undo } from "./checkpoints.ts";
import { execBytes, spawnIn } from "./command.ts";
import { listDirectory, readFile, writeFile } from "./files.ts";
import { ProjectJobs } from "./jobs.ts";
import { listSessions as allSessions, forgetSession, resetProject } from "./sessions.ts";

export type * from "../support/api.ts";
export type { ErrorCode } from "../support/errors.ts";
export { VibeboxError };

/** Every failure reaches the caller as a VibeboxError. */
async function typed<T>(work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw error instanceof VibeboxError ? error : Object.assign(fromReport(toReport(error)), { cause: error });
  }
}

function jobsOf(place: Place): Jobs {
  const jobs = new ProjectJobs(place);
  return {
    run: (options) => typed(() => jobs.run(options)),
    list: () => typed(() => jobs.list()),
    get: (job) => typed(() => jobs.get(job)),
    events: (job, options) => jobs.events(job, options),
    wait: (job, options) => typed(() => jobs.wait(job, options)),
    pause: (job) => typed(() => jobs.pause(job)),
    resume: (job) => typed(() => jobs.resume(job)),
    cancel: (job) => typed(() => jobs.cancel(job)),
    retry: (job, instruction) => typed(() => jobs.retry(job, instruction)),
    diff: (job) => typed(() => jobs.diff(job)),
    apply: (job, options) => typed(() => jobs.apply(job, options)),
    discard: (job) => typed(() => jobs.discard(job)),
  };
}

const placeOf = ({ directory, config }: ProjectOptions): Place => ({ ...findProject(directory, config), folder: "" });

function projectAt(place: Place): Project {
  const { directory } = place;
  return {
    directory,
    jobs: jobsOf(place),
    checkpoint: (options) => typed(() => takeCheckpoint(place, options)),
    checkpoints: () => typed(() => listCheckpoints(place)),
    diff: (options) => typed(() => diff(place, options)),
    undo: (options) => typed(() => undo(place, options).then(({ failed: _, ...result }) => result)),
    stop: (options) =>
      typed(async () => {
        const id = findId(directory);
        if (id) await stopSession(id, { powerOff: options?.powerOff });
      }),
    reset: () => typed(() => resetProject(directory, findId(directory))),
  };
}

/** A project's checkpoints and jobs. Boots nothing. */
export const openProject = (options: ProjectOptions): Promise<Project> => typed(() => projectAt(placeOf(options)));

/** Starts the project's sandbox if need be, and keeps it up until `close`. */
export function openSandbox(options: ProjectOptions): Promise<Sandbox> {
  return typed(async () => {
    const place = placeOf(options);
    const { id, guestPath, client } = await attach(place, (kind, line) => kind !== "mark" && options.onMessage?.(line));
    let closed = false;
    const open = (): typeof client => {
      if (closed) throw new VibeboxError("usage", "this sandbox has been closed");
      return client;
    };
    return {
      ...projectAt(place),
      id,
      guestPath,
      exec: (command, settings) =>
        typed(() =>
          execBytes(open(), command, settings).then((result) => ({ ...result, stdout: result.stdout.toString() })),
        ),
      spawn: (command, settings) => spawnIn(open(), command, settings),
      readFile: (file) => typed(() => readFile(open(), file)),
      writeFile: (file, content) => typed(() => writeFile(open(), file, content)),
      listDirectory: (folder) => typed(() => listDirectory(open(), folder)),
      ports: () => typed(async () => (await open().request("status", null)).ports),
      async close() {
        closed = true;
        client.close();
      },
    };
  });
}

/** A sandbox on a new, empty project, with no mounts and no tools unless its config says so. `close` deletes all of it. */
export function openThrowawaySandbox({
  config = "[box]\nmounts = []\ntools = []\n",
  onMessage,
}: ThrowawayOptions = {}): Promise<Sandbox> {
  return typed(async () => {
    const directory = fs.mkdtempSync(path.join(os.tmpdir(), "vibebox-throwaway-"));
    const discard = async (): Promise<void> => {
      const id = findId(directory);
      if (id) await forgetSession(id);
      removeTree(directory);
    };
    try {
      fs.writeFileSync(path.join(directory, CONFIG_NAME), config);
      const sandbox = await openSandbox({ directory, onMessage });
      return { ...sandbox, close: () => typed(() => discard().finally(sandbox.close)) };
    } catch (error) {
      await discard();
      throw error;
    }
  });
}

/** The most recently used first. */
export const listSessions = (): Promise<Session[]> => typed(() => allSessions());
