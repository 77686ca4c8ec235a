// Reads a sandbox's receipts, with all that its supervisor has seen so far. It takes no lock.
import { type Receipt, readReceipts } from "../checkpoints/receipts.ts";
import { within } from "../support/time.ts";
import { askIfRunning } from "./ask.ts";

const SAVE_TIMEOUT_MS = 30_000;

/** A supervisor that does not answer leaves the receipts as they are stored. */
export async function currentReceipts(id: string): Promise<Receipt[]> {
  await askIfRunning(id, (client) => within(SAVE_TIMEOUT_MS, "saving the receipts", client.request("saveTurns", null)));
  return readReceipts(id);
}
