// The program that takes a checkpoint for the supervisor: `take.js ID`, with the project's folder and the cause as JSON
// on standard input. Each line of its output is a notice for the user, as JSON.
import { json } from "node:stream/consumers";
import { toReport } from "../support/errors.ts";
import { createCheckpoint } from "./create.ts";
import { History } from "./history.ts";
import type { Cause } from "./records.ts";

const notify = (line: string, details: readonly string[] = []): void =>
  console.log(JSON.stringify([line, details.join("; ")].join(" ").trim()));

History.use(process.argv[2] ?? "", notify, async (history) => {
  const { directory, cause } = (await json(process.stdin)) as { directory: string; cause: Cause };
  await createCheckpoint(history, directory, { cause });
}).catch((error: unknown) => {
  console.error(toReport(error).message);
  process.exit(1);
});
