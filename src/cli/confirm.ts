import readline from "node:readline";
import { VibeboxError } from "../support/errors.ts";

export const canAsk = (): boolean => Boolean(process.stdin.isTTY && process.stderr.isTTY);

export function ask(question: string): Promise<boolean> {
  const prompt = readline.createInterface({ input: process.stdin, output: process.stderr, terminal: false });
  return new Promise((resolve) => {
    prompt.on("close", () => resolve(false));
    prompt.question(`${question} [y/N] `, (answer) => {
      resolve(/^y(es)?$/i.test(answer.trim()));
      prompt.close();
    });
  });
}

/** Returns only after a yes, given by the flag or at the terminal. */
export async function confirm(question: string, yes: boolean | undefined): Promise<void> {
  if (yes) return;
  if (!canAsk())
    throw new VibeboxError(
      "confirmation_required",
      "there is no terminal to ask on, so nothing was changed",
      "Add -y to go ahead.",
    );
  if (!(await ask(question))) throw new VibeboxError("confirmation_required", "nothing was changed");
}
