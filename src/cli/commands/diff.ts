import type { Command } from "commander";
import { diff } from "../../operations/checkpoints.ts";
import type { DiffOptions } from "../../support/api.ts";
import { VibeboxError } from "../../support/errors.ts";
import { type DiffFlags, printDiff, sayAuthors, titleOf } from "../changes.ts";
import type { Context } from "../context.ts";
import { say } from "../output.ts";

/** The parser drops the "--" that separates a checkpoint's name from paths, so this reads the raw arguments. */
export function nameAndPaths({ words: args }: Context, words: string[]): { name?: string; paths: string[] } {
  const paths = args.includes("--") ? args.slice(args.indexOf("--") + 1) : [];
  const [name, ...extra] = words.slice(0, words.length - paths.length);
  if (extra.length) throw new VibeboxError("usage", "give at most one checkpoint", 'Paths go after "--".');
  return { name, paths };
}

export function register(program: Command, context: Context): void {
  program
    .command("diff")
    .description("show what changed since a checkpoint; the default is the newest one that differs")
    .usage("[options] [name] [-- path...]")
    .argument("[words...]")
    .option("--to <name>", "compare with this checkpoint, instead of with the project as it is now")
    .option("--guest", "leave out the files that only the host changed")
    .option("--stat", "list the files only")
    .option("--json", "print JSON")
    .action(async (words: string[], { to, guest, ...flags }: DiffFlags & DiffOptions) => {
      const result = await diff(
        context.project(),
        { ...nameAndPaths(context, words), to, guest },
        { statOnly: flags.stat },
      );
      if (result.checkpoint && !flags.json)
        say(to === undefined ? `since ${titleOf(result.checkpoint)}` : `from ${titleOf(result.checkpoint)} to ${to}`);
      printDiff(result, flags);
      if (guest && !flags.json) sayAuthors(result.files, "unknown", "there is no record of who changed these files:");
    });
}
