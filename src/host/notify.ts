// Shows a desktop notification. A host with no desktop, or without the program, shows none.
import { printable } from "../support/text.ts";
import { endsWithin } from "../support/time.ts";
import { tryRun } from "./try-run.ts";

const TIMEOUT_MS = 3000;
const APPLE_SCRIPT = ["on run argv", "display notification (item 1 of argv)", "end run"];

/** The text is passed as an argument. As notify-send's summary, unlike its body, it is not read as markup. */
export async function notifyDesktop(text: string, env = process.env): Promise<void> {
  const line = `vibebox: ${printable(text)}`;
  await endsWithin(
    TIMEOUT_MS,
    process.platform === "darwin"
      ? tryRun("osascript", [...APPLE_SCRIPT.flatMap((statement) => ["-e", statement]), line], env)
      : tryRun("notify-send", ["--app-name=vibebox", line], env),
  );
}
