import { Command, CommanderError } from "commander";
import type { Project } from "../config/project.ts";
import { printable } from "../support/text.ts";
import { register as agents } from "./commands/agents.ts";
import { register as allow } from "./commands/allow.ts";
import { register as checkpoint } from "./commands/checkpoint.ts";
import { register as completion } from "./commands/completion.ts";
import { register as diff } from "./commands/diff.ts";
import { register as doctor } from "./commands/doctor.ts";
import { register as exec } from "./commands/exec.ts";
import { register as explain } from "./commands/explain.ts";
import { register as git } from "./commands/git.ts";
import { register as image } from "./commands/image.ts";
import { register as job } from "./commands/job.ts";
import { register as list } from "./commands/list.ts";
import { register as logs } from "./commands/logs.ts";
import { register as mcp } from "./commands/mcp.ts";
import { register as prune } from "./commands/prune.ts";
import { register as purgeCache } from "./commands/purge-cache.ts";
import { register as reset } from "./commands/reset.ts";
import { register as restore } from "./commands/restore.ts";
import { register as sshConfig } from "./commands/ssh-config.ts";
import { register as start } from "./commands/start.ts";
import { register as stop } from "./commands/stop.ts";
import { register as tools } from "./commands/tools.ts";
import { register as undo } from "./commands/undo.ts";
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

const COMMANDS = [
  exec,
  agents,
  list,
  explain,
  start,
  stop,
  allow,
  logs,
  checkpoint,
  diff,
  undo,
  restore,
  job,
  git,
  sshConfig,
  mcp,
  reset,
  prune,
  purgeCache,
  doctor,
  image,
  tools,
  completion,
];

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
  for (const register of COMMANDS) register(program, context);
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
