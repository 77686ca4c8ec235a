// Gets a lease on a project's sandbox, starting it if need be.
import type { ProjectContext } from "../project/find.ts";
import { knownId } from "../store/identity.ts";
import { VibeboxError } from "../support/errors.ts";
import { pause } from "../support/time.ts";
import { type Client, connect, type Listener } from "./client.ts";
import { type Attach, PROTOCOL } from "./protocol.ts";

const RETRY_MS = 40;
const TRIES_BEFORE_PROGRESS = 1000 / RETRY_MS;
const MAX_DISCONNECTS = 3;

export interface Attached {
  id: string;
  client: Client;
  guestPath: string;
  setUp?: boolean;
}

// Loaded lazily, because entering a running sandbox needs neither module.
const sessions = (): typeof import("../store/sessions.ts") => require("../store/sessions.js");
const launcher = (): typeof import("./launch.ts") => require("./launch.js");

export async function attachTo(
  id: string,
  { directory, configPath, ignoresUserConfig, wantsTerminal, fork }: Omit<Attach, "protocol" | "env">,
  listener?: Listener,
  isAbandoned = (): boolean => false,
): Promise<Attached> {
  for (let tries = 0, disconnects = 0; ; tries++) {
    if (isAbandoned()) throw new VibeboxError("aborted", "the sandbox's start was cancelled");
    const client = (await connect(id, listener)) ?? launcher().launchSupervisor(id, listener);
    if (tries === TRIES_BEFORE_PROGRESS)
      listener?.("progress", "waiting for another vibebox command to finish with the sandbox");
    try {
      const result = await client?.request("attach", {
        protocol: PROTOCOL,
        directory,
        configPath,
        ignoresUserConfig,
        wantsTerminal,
        fork,
        env: process.env,
      });
      if (client && typeof result === "object") return { id, client, ...result };
    } catch (error) {
      // The supervisor may be exiting just as this client connects.
      const disconnected = error instanceof VibeboxError && error.code === "sandbox_lost" && !client?.link.isOpen;
      client?.close();
      if (!disconnected || ++disconnects === MAX_DISCONNECTS) throw error;
    }
    client?.close();
    await pause(RETRY_MS);
  }
}

export const attach = (project: ProjectContext, listener?: Listener, wantsTerminal = false): Promise<Attached> =>
  attachTo(
    knownId(project.directory) ?? sessions().claimId(project.directory),
    { ...project, wantsTerminal },
    listener,
  );
