// Reads the CLI process's arguments, and exits with the right code.
import fs from "node:fs";
import { splitFields } from "../support/bytes.ts";
import { hasCode, VibeboxError } from "../support/errors.ts";
import { sayError } from "./output.ts";

/** Node replaces bytes that are not UTF-8, so such arguments are read again from the kernel. */
export function exactArguments(): string[] {
  const args = process.argv.slice(2);
  if (process.platform !== "linux" || !args.some((arg) => arg.includes("\ufffd"))) return args;
  return splitFields(fs.readFileSync("/proc/self/cmdline")).slice(-args.length);
}

const drained = (stream: NodeJS.WriteStream): Promise<unknown> | undefined =>
  stream.writableLength ? new Promise((resolve) => stream.write("", resolve)) : undefined;

/**
 * Exits with the code that `work` returns. If `work` fails, prints the error and exits with `failure.code`, which `exec`
 * and the agents raise from 1 to 125 once they start. While it is still 1, a usage error exits with 2.
 */
export async function exitAfter(work: Promise<number>, failure: { code: number }): Promise<never> {
  // Node would exit with 0 if the work waited for something that can no longer happen.
  const stalled = new Promise<never>((_, reject) =>
    process.once("beforeExit", () =>
      reject(new VibeboxError("internal", "this command stopped before it had finished")),
    ),
  );
  const code = await Promise.race([work, stalled]).catch((error: unknown) => {
    sayError(error);
    return failure.code === 1 && hasCode(error, "usage") ? 2 : failure.code;
  });
  await drained(process.stdout);
  await drained(process.stderr);
  // Standard input may still be open, and would keep the process alive.
  process.exit(code);
}
