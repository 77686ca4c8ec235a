import type { Command } from "commander";
import { InvalidArgumentError, Option } from "commander";
import { AGENT_NAMES } from "../../operations/agent-names.ts";
import type { ProjectJobs } from "../../operations/jobs.ts";
import { projectAt } from "../../sdk/project.ts";
import type { ApplyOptions, Job, Jobs, UpdateOptions } from "../../support/api.ts";
import { VibeboxError } from "../../support/errors.ts";
import { plural, truncateList } from "../../support/text.ts";
import { type DiffFlags, fileLines, printDiff } from "../changes.ts";
import { columns } from "../columns.ts";
import type { Context } from "../context.ts";
import { runAttached, withApprovalPrompt } from "../enter.ts";
import { eventPrinter, summary } from "../job-events.ts";
import { ago, announce, print, printJson, say, sayError } from "../output.ts";
import { ignoreSignals } from "../signals.ts";

const MAX_COMMITS = 50;
const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

function duration(text: string): number {
  const [, amount, unit = "s"] = /^(\d+(?:\.\d+)?)(ms|s|m|h)?$/.exec(text) ?? [];
  if (!amount) throw new InvalidArgumentError("Write seconds, or a time such as 90s, 15m or 2h.");
  return Number(amount) * (UNITS[unit] ?? 0);
}

const row = ({ id, name, status, created, result, command, agent, prompt, fork, on }: Job): string[] => [
  ...[id, name ?? "-", on ? `${status} on ${on}` : status, ago(created), String(result?.filesChanged.length ?? "-")],
  (fork ? "(a fork)" : (command?.join(" ") ?? `${agent}: ${prompt}`)).replace(/\s+/g, " ").slice(0, 60),
];

interface RunFlags {
  name?: string;
  agent?: string;
  check?: string;
  retries?: number;
  timeout?: number;
  on?: string;
}

export function register(program: Command, context: Context): void {
  const jobs = (): Jobs => projectAt(context.project()).jobs;
  const projectJobs = async (): Promise<ProjectJobs> =>
    new (await import("../../operations/jobs.ts")).ProjectJobs(context.project());
  /** A cluster may refuse a job before the command has ended. */
  const queue = async (create: () => Promise<Job>): Promise<void> => {
    const { id, on, result } = await withApprovalPrompt(context.project(), create);
    print(id);
    if (on && result?.error) throw new VibeboxError("cluster_failed", `the job could not start: ${result.error}`);
  };
  const group = program
    .command("job")
    .description("run unattended work in a separate VM, on a private copy of the project");
  const jobCommand = (name: string, description: string): Command =>
    group.command(name).description(description).argument("<job>", "the job's name or id");

  group
    .command("run")
    .description("queue a job, and print its id")
    .usage(`[options] -- command...  |  [options] --agent AGENT "prompt"`)
    .argument("<words...>")
    .option("--name <name>", "a name to use instead of the id")
    .option("--agent <agent>", `give the prompt to this agent: ${AGENT_NAMES.join(", ")}, or one of your own`)
    .option("--check <command>", "a shell command that must succeed after the work")
    .option("--retries <count>", "how many times to retry after a failed check, passing on the check's output", Number)
    .option("--timeout <time>", "end the job after this long: seconds, or 15m, 2h", duration)
    .option("--on <cluster>", "run it on this Kubernetes cluster from your own config")
    .action(async (words: string[], { timeout, ...flags }: RunFlags) => {
      const task = flags.agent ? { prompt: words.join(" ") } : { command: words };
      await queue(() => jobs().run({ ...flags, ...task, timeoutMs: timeout }));
    });
  group
    .command("list")
    .description("list this project's jobs and forks")
    .option("--json", "print JSON")
    .action(async ({ json }: { json?: boolean }) => {
      const all = await jobs().list();
      if (json) printJson(all);
      else if (!all.length) say("no jobs");
      else print(...columns([["ID", "NAME", "STATUS", "CREATED", "FILES", "TASK"], ...all.map(row)]));
    });
  jobCommand("wait", "wait for a job to finish; exits 0 only if the job succeeded")
    .option("--json", "print the result as JSON")
    .action(async (job: string, { json }: { json?: boolean }) => {
      const result = await jobs().wait(job);
      if (json) printJson(result);
      else print(summary(result));
      context.exitWith(result.status === "succeeded" ? 0 : 1);
    });
  jobCommand("logs", "show a job's output and events")
    .option("-f, --follow", "keep printing until the job finishes")
    .option("--json", "print JSON lines")
    .action(async (job: string, { follow = false, json }: { follow?: boolean; json?: boolean }) => {
      const printEvent = eventPrinter();
      for await (const event of jobs().events(job, { follow })) {
        if (json) printJson(event, 0);
        else printEvent(event);
      }
    });
  jobCommand("attach", "open a shell in a job's VM").action(async (job: string) => {
    const attached = await (await projectJobs()).attach(job, announce);
    context.exitWith(await runAttached(attached, { args: [], folder: "" }));
  });
  jobCommand("pause", "pause a job").action((job: string) => jobs().pause(job));
  jobCommand("resume", "resume a paused job").action((job: string) => jobs().resume(job));
  group
    .command("cancel")
    .description("stop a job, keeping its work; or suspend a fork")
    .argument("[job]", "the job's name or id")
    .option("--all", "cancel every job of this project that has not finished")
    .action(async (job: string | undefined, { all }: { all?: boolean }) => {
      if ((job === undefined) !== Boolean(all)) throw new VibeboxError("usage", "name one job to cancel, or add --all");
      if (job === undefined) say(`cancelled ${plural(await (await projectJobs()).cancelAll(), "job")}`);
      else await jobs().cancel(job);
    });
  jobCommand("retry", "queue a new job that continues from a job's work, and print the new id")
    .argument("[instruction...]", "a further instruction for the agent")
    .action((job: string, words: string[]) => queue(() => jobs().retry(job, words.join(" "))));
  jobCommand("diff", "show the changes that a job made, and list its commits")
    .argument("[paths...]", "show only these")
    .option("--stat", "list the files only")
    .option("--json", "print JSON")
    .action(async (job: string, paths: string[], flags: DiffFlags) => {
      const diff = await (await projectJobs()).diff(job, { statOnly: flags.stat, paths });
      if (diff.commits.length && !flags.json)
        say(
          `${plural(diff.commits.length, "commit")} that your branch lacks:`,
          truncateList(diff.commits, MAX_COMMITS),
        );
      printDiff(diff, flags, `vibebox accept --fork ${job}`);
    });
  group
    .command("update")
    .description("merge the project's newer work into a fork")
    .argument("<fork>", "the fork's name")
    .option("--markers", "on a conflict, write conflict markers in the fork instead of failing")
    .action(async (fork: string, options: UpdateOptions) => {
      const { files, conflicts, skipped } = await (await projectJobs()).update(fork, options, ignoreSignals);
      print(...fileLines(files));
      if (skipped.length)
        say(`these files are too large to merge; \`vibebox cp --fork ${fork}\` copies one in:`, skipped);
      if (conflicts.length) {
        say(
          "these files conflict; in the fork, text files now have conflict markers to resolve, and other files are unchanged:",
          conflicts,
        );
        say(
          "with private git, the fork's merge commit has only your side of a conflict, so commit the resolved files there",
        );
      }
      if (files.length) say(`updated; \`vibebox undo --fork ${fork}\` reverts the files`);
      else
        say(
          conflicts.length || skipped.length ? "no file of the fork's was changed" : "the fork's files are up to date",
        );
    });
  jobCommand("apply", "merge a job's changes into the project, all or nothing")
    .argument("[paths...]", "apply only these; a file that git ignores replaces yours only if it is named")
    .option("--markers", "on a conflict, write conflict markers instead of failing")
    .option("--accept", "also apply the held changes, which are those to files that your tools run unasked")
    .addOption(
      new Option("--branch <name>", "commit to this new branch, and leave the files alone").conflicts("markers"),
    )
    .option("-m, --message <text>", "with --branch: the message of the commit that gets the uncommitted work")
    .action(async (job: string, paths: string[], options: ApplyOptions) => {
      const { files, conflicts, skipped, ignored, held } = await (await projectJobs()).apply(
        job,
        { ...options, paths },
        ignoreSignals,
      );
      print(...fileLines(files));
      if (ignored.length)
        say(`git ignores these files, so yours were kept; \`vibebox job apply ${job} FILE\` replaces one:`, ignored);
      if (held.length)
        say(
          `these changes are held, since your tools would run them unasked; \`vibebox accept --fork ${job}\` shows and writes them:`,
          held,
        );
      if (skipped.length) {
        const where = (await (await projectJobs()).get(job)).on
          ? "what checkpoints exclude did not come back from the cluster"
          : "they are still in the job, where `vibebox job attach` reaches them";
        say(
          `these paths were not applied, because each is masked, holds your secrets, is version control data, ${options.branch ? "is in a submodule, needs a git filter, " : ""}or is excluded from checkpoints; ${where}:`,
          skipped,
        );
      }
      if (conflicts.length)
        say(
          "these files conflict; text files now have conflict markers to resolve, and other files keep the host's version:",
          conflicts,
        );
      say(
        options.branch
          ? `committed to ${options.branch}`
          : files.length
            ? "applied; `vibebox undo` reverts the changes"
            : "nothing to apply",
      );
    });
  group
    .command("discard")
    .description("delete jobs or forks, and their VMs; files that were never applied are kept for 14 days")
    .argument("[jobs...]", "their names or ids")
    .option("--all", "discard every job and fork of this project")
    .option("--force", "with private git, do not save the commits first")
    .option("-y, --yes", "has no effect, since a discard does not ask")
    .action(async (names: string[], { all, force }: { all?: boolean; force?: boolean }) => {
      if (!names.length !== Boolean(all)) throw new VibeboxError("usage", "name the jobs to discard, or add --all");
      // A mistyped name discards nothing. With --all the newest go first, so that no queued job starts meanwhile.
      const found = all ? (await jobs().list()).reverse() : [];
      for (const name of names) found.push(await jobs().get(name));
      for (const id of new Set(found.map((job) => job.id)))
        await jobs()
          .discard(id, { force })
          .catch((error: unknown) => {
            sayError(error);
            context.exitWith(1);
          });
    });
}
