import { Command, CommanderError } from "commander";
import type { Project } from "../config/project.ts";
import { printable } from "../support/text.ts";
import { currentProject, enter } from "./enter.ts";

/** What a command gets besides its own options. */
export interface Context {
  /** The whole command line. */
  args: string[];
  /** The value of -c. */
  config(): string | undefined;
  project(): Project;
  exitWith(code: number): void;
  /** The exit code for a failure of vibebox's own. */
  failure: { code: number };
}

/** The files in commands/, in the order of the help. */
const FILES = [
  ...[
    "exec",
    "agents",
    "list",
    "explain",
    "start",
    "stop",
    "allow",
    "logs",
    "checkpoint",
    "diff",
    "undo",
    "restore",
    "job",
  ],
  ...["git", "ssh-config", "mcp", "reset", "prune", "purge-cache", "doctor", "image", "tools", "completion"],
];
const FILE_OF: Record<string, string> = {
  claude: "agents",
  codex: "agents",
  checkpoints: "checkpoint",
  "ssh-proxy": "ssh-config",
};

/** A command loads its own file alone. Help, completion and mistakes need them all. */
function filesFor([first = ""]: string[]): string[] {
  const file = FILES.find((name) => name === first || name === FILE_OF[first]);
  return file && first !== "agents" ? [file] : FILES;
}

const CONFIG_OPTION = ["-c, --config <path>", "use another config file inside the project"] as const;

const everyCommand = (command: Command): Command[] =>
  command.commands.flatMap((inner) => [inner, ...everyCommand(inner)]);

export async function runProgram(args: string[], failure: Context["failure"]): Promise<number> {
  let exitCode = 0;
  let config: string | undefined;
  const context: Context = {
    args,
    config: () => config,
    project: () => currentProject(config),
    exitWith(code) {
      exitCode = code;
    },
    failure,
  };
  const program = new Command("vibebox")
    .description("A Linux micro-VM for coding agents. With no command, opens a shell in this project's sandbox.")
    .version(require("../../package.json").version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({
      outputError: (text, write) =>
        write(
          text
            .replace(/^error:/, "vibebox:")
            .split("\n")
            .map(printable)
            .join("\n"),
        ),
    });
  for (const file of filesFor(args)) require(`./commands/${file}.js`).register(program, context);
  for (const command of [program, ...everyCommand(program)]) {
    // After an agent's name, every word is the agent's.
    if (command.createHelp().visibleOptions(command).length)
      command.option(...CONFIG_OPTION).on("option:config", (path: string) => {
        config = path;
      });
  }
  // An action of the program's own would turn a mistyped command into an argument.
  const onlyConfig = args.length === 2 ? /^(-c|--config)$/ : args.length === 1 ? /^(-c|--config=)./s : undefined;
  if (onlyConfig?.test(args[0] ?? "")) program.action(async () => context.exitWith(await enter([], config)));
  process.stdout.on("error", () => process.exit(141));
  try {
    await program.parseAsync(args, { from: "user" });
    return exitCode;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    return error.exitCode === 0 ? 0 : 2;
  }
}
