// The program that takes a checkpoint for the supervisor, or ends a turn: `take.js ID`, with a Work as JSON on standard
// input. Each line of its output is JSON: a string is a notice for the user, and an object is the result.
import { json } from "node:stream/consumers";
import { toReport } from "../support/errors.ts";
import { createCheckpoint } from "./create.ts";
import { History } from "./history.ts";
import { isTurn, type Work } from "./records.ts";

// Loaded lazily, since every entry waits for this program.
const turns = (): typeof import("./turns.ts") => require("./turns.js");

const notify = (line: string, details: readonly string[] = []): void =>
  console.log(JSON.stringify([line, details.join("; ")].join(" ").trim()));

async function carryOut(history: History, directory: string, work: Work): Promise<object | undefined> {
  if ("endsTurn" in work) return turns().endTurn(history, directory, work.endsTurn);
  const { id } = await (isTurn(work) ? turns().beginTurn : createCheckpoint)(history, directory, work);
  return { id };
}

History.use(process.argv[2] ?? "", notify, async (history) => {
  const { directory, ...work } = (await json(process.stdin)) as { directory: string } & Work;
  const result = await carryOut(history, directory, work);
  if (result) console.log(JSON.stringify(result));
}).catch((error: unknown) => {
  console.error(toReport(error).message);
  process.exit(1);
});
