// Prints a job's events and its result.
import type { JobEvent, JobResult } from "../support/api.ts";
import { plural, printable } from "../support/text.ts";
import { say, styled } from "./output.ts";

const MAX_SHOWN_INPUT = 200;

export function summary({ status, exitCode, check, filesChanged, durationMs, error, usage }: JobResult): string {
  return [
    `${status} after ${Math.round(durationMs / 1000)} s`,
    exitCode && `exit code ${exitCode}`,
    check && `check ${check}`,
    `${plural(filesChanged.length, "file")} changed`,
    usage && `${plural(usage.inputTokens, "token")} in and ${usage.outputTokens} out`,
    error,
  ]
    .filter(Boolean)
    .join(", ");
}

const printableLines = (text: string): string =>
  text.replace(/[^\n\t]+/g, (part) => printable(part.replace(/\r$/, "")));

function toolLine(name: string, input: string): string {
  const line = input.replace(/\s+/g, " ");
  return printable(`> ${name} ${line.length > MAX_SHOWN_INPUT ? `${line.slice(0, MAX_SHOWN_INPUT)}…` : line}`);
}

/** Only the job's own standard output goes to stdout. */
export function eventPrinter(): (event: JobEvent) => void {
  let lastMessage: string | undefined;
  return (event) => {
    if (event.type === "output") {
      // An agent's last message is its output too, and a terminal has just shown it.
      const isRepeat = event.text === lastMessage && process.stdout.isTTY && process.stderr.isTTY;
      if (!isRepeat) process[event.stream].write(printableLines(event.text));
    } else if (event.type === "message") {
      lastMessage = `${event.text}\n`;
      process.stderr.write(printableLines(lastMessage));
    } else if (event.type === "tool") {
      process.stderr.write(`${styled(toolLine(event.name, event.input), 2, process.stderr)}\n`);
    } else if (event.type === "result") say(summary(event));
    else if (event.type === "notice") say(event.text);
    else if (event.type === "check")
      say(event.passed ? "the check passed" : `the check failed with code ${event.exitCode}`);
    else say(event.type === "attempt" ? `attempt ${event.attempt}` : event.type);
  };
}
