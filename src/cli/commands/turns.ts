import type { Command } from "commander";
import type { FileChange, Turn } from "../../support/api.ts";
import { formatBytes, plural, printable, truncateList } from "../../support/text.ts";
import { columns } from "../columns.ts";
import type { Context } from "../context.ts";
import { ago, print, printJson, say } from "../output.ts";

const MAX_SHOWN = 10;
const MAX_PROMPT = 200;

function fileText({ path, status, linesAdded, linesRemoved, changedBy, renamedFrom }: FileChange): string {
  const name = renamedFrom ? `renamed ${renamedFrom} -> ${path}` : `${status} ${path}`;
  const author = { host: " (by you)", both: " (by you too)", guest: "", unknown: "" }[changedBy ?? "unknown"];
  return `${name}${linesAdded === undefined ? "" : ` +${linesAdded} -${linesRemoved}`}${author}`;
}

function linesOf(turn: Turn): string[] {
  const { checkpoint, agent, started, ended, files, totalFiles } = turn;
  const took = ended ? `took ${Math.round((Date.parse(ended) - Date.parse(started)) / 1000)} s` : "not ended";
  const rows = (title: string, entries: string[]): string[][] =>
    truncateList(entries, MAX_SHOWN).map((entry, at) => [at ? "" : title, entry]);
  const prompt = turn.prompt.replace(/\s+/g, " ");
  return [
    `turn ${checkpoint}: ${agent}, ${ago(started)}, ${took}`,
    ...columns(
      [
        ...rows("prompt", prompt ? [prompt.length > MAX_PROMPT ? `${prompt.slice(0, MAX_PROMPT)}…` : prompt] : []),
        ...rows(
          "files",
          totalFiles > files.length
            ? [plural(totalFiles, "file")]
            : files.filter((file) => !file.renamedTo).map(fileText),
        ),
        ...rows("held", turn.held),
        ...rows("redacted", turn.redacted),
        ...rows(
          "reached",
          turn.hosts.map(
            ({ host, port, bytesSent, bytesReceived }) =>
              `${host}:${port}, sent ${formatBytes(bytesSent)}, received ${formatBytes(bytesReceived)}`,
          ),
        ),
        ...rows(
          "refused",
          turn.refused.map(({ host, toAllow, count }) => `${toAllow ?? host}${count > 1 ? `, ${count} times` : ""}`),
        ),
        ...rows("secrets", turn.secrets),
      ].map((row) => row.map(printable)),
      "  ",
    ),
    "",
  ];
}

export function register(program: Command, context: Context): void {
  program
    .command("turns")
    .description("show each turn of the agent, with what it changed and reached; the newest comes last")
    .option("--json", "print JSON, the newest first")
    .action(async ({ json }: { json?: boolean }) => {
      const { listTurns } = await import("../../operations/turns.ts");
      const turns = await listTurns(context.project());
      if (json) return printJson(turns);
      const last = turns.find(({ ended, totalFiles, onCluster }) => ended && totalFiles && !onCluster)?.checkpoint;
      if (!turns.length) return say("no turns yet");
      print(...turns.toReversed().flatMap(linesOf));
      if (last)
        say(
          `\`vibebox diff ${last} --to ${last}.end\` shows turn ${last}, and \`vibebox undo ${last} --to ${last}.end --guest\` takes it back`,
        );
    });
}
