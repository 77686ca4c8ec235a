import type { Command } from "commander";
import { listSessions, type SessionInfo } from "../../sdk/sessions.ts";
import { formatBytes } from "../../support/text.ts";
import { columns, print, printJson, say } from "../output.ts";
import type { Context } from "../program.ts";

export function ago(time: string): string {
  const minutes = Math.floor((Date.now() - Date.parse(time)) / 60_000);
  if (!(minutes >= 1)) return "just now";
  return minutes < 60
    ? `${minutes} min ago`
    : minutes < 48 * 60
      ? `${Math.floor(minutes / 60)} h ago`
      : `${Math.floor(minutes / 1440)} days ago`;
}

const row = ({ name, state, clients, lastActive, storage, directory, gone }: SessionInfo): string[] => [
  ...[name, state, String(clients), ago(lastActive), formatBytes(storage.diskBytes)],
  state === "suspended" ? formatBytes(storage.savedMemoryBytes) : "-",
  gone ? `${directory} (gone)` : directory,
];

export function register(program: Command, _context: Context): void {
  program
    .command("list")
    .description("show the known sessions")
    .option("--json", "print JSON")
    .action(async ({ json }: { json?: boolean }) => {
      const sessions = await listSessions((problem) => say(`skipped a session: ${problem}`));
      if (json) printJson(sessions);
      else if (!sessions.length) say("no sessions yet");
      else
        print(
          ...columns([
            ["NAME", "STATE", "CLIENTS", "LAST ACTIVE", "DISK", "SAVED MEMORY", "DIRECTORY"],
            ...sessions.map(row),
          ]),
        );
    });
}
