import type { Command } from "commander";
import { Option } from "commander";
import type { AuditEntry } from "../../mcp/server.ts";
import type { NetworkEvent } from "../../network/gateway.ts";
import { type LogEntry, readLogs } from "../../sdk/logs.ts";
import { instanceFolder } from "../../store/paths.ts";
import { findId } from "../../store/sessions.ts";
import type { LogLine } from "../../supervisor/audience.ts";
import { entryAt } from "../../support/files.ts";
import { print, printJson, say } from "../output.ts";
import type { Context } from "../program.ts";

function describe(entry: LogEntry<LogLine | NetworkEvent | AuditEntry>): string {
  if ("text" in entry) return `${entry.source.padEnd(10)}  ${entry.text}`;
  if ("tool" in entry) return `${entry.tool}  ${entry.outcome}  ${JSON.stringify(entry.arguments)}`;
  const { verdict, host, port, address, reason, fix } = entry;
  const where = port === undefined ? `${host} (lookup)` : `${host.includes(":") ? `[${host}]` : host}:${port}`;
  return [verdict.padEnd(7), where, address !== host && address, reason, fix && `(to allow it: ${fix})`]
    .filter(Boolean)
    .join("  ");
}

export function register(program: Command, context: Context): void {
  program
    .command("logs")
    .description("show the supervisor's and the console's log")
    .option("-f, --follow", "keep printing new lines")
    .option("--network", "show connections made and refused")
    .addOption(new Option("--mcp", "show the calls made over MCP").conflicts("network"))
    .option("--json", "print JSON lines")
    .action(
      async ({
        follow,
        network,
        mcp,
        json,
      }: {
        follow?: boolean;
        mcp?: boolean;
        network?: boolean;
        json?: boolean;
      }) => {
        const id = findId(context.project().directory);
        if (!id || !entryAt(instanceFolder(id))) return say("this project has no sandbox yet");
        for await (const entry of readLogs<LogLine | NetworkEvent | AuditEntry>(
          id,
          network ? ["network"] : mcp ? ["mcp"] : ["supervisor", "console"],
          follow,
        )) {
          if (json) printJson(entry, 0);
          else print(`${entry.time}  ${describe(entry)}`);
        }
      },
    );
}
