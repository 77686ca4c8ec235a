// The shell and `exec`: this process becomes the far command's terminal or pipes.

import { findProject, type Project } from "../config/project.ts";
import type { Channel } from "../link/channel.ts";
import { Frame } from "../link/frames.ts";
import { feed } from "../link/streams.ts";
import { type Attached, attach } from "../supervisor/attach.ts";
import { type Exec, resultOf, SIGNALS } from "../supervisor/protocol.ts";
import { VibeboxError } from "../support/errors.ts";
import type { Change } from "../workspace/changes.ts";
import { announce, mark, say } from "./output.ts";

export const VIBEBOX_FAILED = 125;

const BROKEN_PIPE = 141;
const MAX_SHOWN_CHANGES = 20;

export const currentProject = (config?: string): Project =>
  findProject(".", config ?? (process.env.VIBEBOX_CONFIG_PATH || undefined));

/** Runs `work`, asking at the terminal for any approval that it lacks. */
export async function askingToAllow<T>(project: Project, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    const { canAsk } = require("./confirm.js") as typeof import("./confirm.ts");
    if (!(error instanceof VibeboxError) || error.code !== "approval_required" || !canAsk()) throw error;
    await (require("./commands/allow.js") as typeof import("./commands/allow.ts")).askToAllow(project);
    return work();
  }
}

export const attachAsking = (project: Project): Promise<Attached> =>
  askingToAllow(project, () => attach(project, announce));

function sayChanges(changes: Change[]): void {
  const list = (heading: string, group: Change[]): void => {
    const more =
      group.length > MAX_SHOWN_CHANGES ? [`and ${group.length - MAX_SHOWN_CHANGES} more: see \`vibebox explain\``] : [];
    if (group.length)
      say(heading, [
        ...group.slice(0, MAX_SHOWN_CHANGES).map(({ change, path }) => `${change.padEnd(8)}  ${path}`),
        ...more,
      ]);
  };
  list(
    "files that your host's tools may run changed while the sandbox ran; look before you use them:",
    changes.filter((change) => !change.agent),
  );
  list(
    "the sandbox added to an agent's folder; the host's own folder does not get these:",
    changes.filter((change) => change.agent),
  );
}

function connectStreams(channel: Channel, onTerminal: boolean): void {
  const opened = new Set<NodeJS.WriteStream>();
  channel.widen();
  channel.onData = (stream, bytes, done) => {
    const target = stream === Frame.stderr ? process.stderr : process.stdout;
    if (!opened.has(target)) opened.add(target.on("error", () => process.exit(BROKEN_PIPE)));
    target.write(bytes, done);
  };
  for (const [name, number] of Object.entries(SIGNALS)) {
    if (name === "SIGKILL") continue;
    // On a terminal, keys carry the user's signals. One sent to this process is meant for this process.
    process.on(name, () => (onTerminal ? process.exit(128 + number) : channel.message("signal", String(number))));
  }
  process.stdin.on("error", () => channel.end());
  feed(process.stdin, channel);
}

/** Runs a command on this process's streams, and gives its exit code. */
export async function runAttached({ client }: Attached, command: Exec, wantsTerminal = true): Promise<number> {
  const onTerminal = wantsTerminal && process.stdin.isTTY && process.stdout.isTTY;
  const terminal = onTerminal ? (require("./terminal.js") as typeof import("./terminal.ts")) : undefined;
  const channel = client.open("exec", { ...command, terminal: terminal?.terminalSize() });
  connectStreams(channel, terminal !== undefined);
  const restore = terminal?.takeTerminal(channel);
  const code = await resultOf<number>(channel).finally(restore);
  mark("command ended");
  // A script's stderr stays the command's own; the changes wait for a person.
  if (!command.args.length || process.stderr.isTTY) sayChanges(await client.request("changes", null).catch(() => []));
  return code;
}

export async function enter(args: string[], config?: string): Promise<number> {
  mark("loaded");
  const project = currentProject(config);
  const attached = await attachAsking(project);
  mark("attached");
  return runAttached(attached, { args, folder: project.folder });
}
