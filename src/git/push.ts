// Pushes a branch that was fetched from the guest, with the host's credentials.
import { spawn } from "node:child_process";
import path from "node:path";
import { gitBytes, gitLines } from "../host/git.ts";
import { hooksFolderOf } from "../project/head.ts";
import type { FetchedBranch } from "../support/api.ts";
import { splitFields } from "../support/bytes.ts";
import { unlessUnreachable, VibeboxError } from "../support/errors.ts";
import { entryAt, realPath } from "../support/files.ts";
import { ending } from "../support/processes.ts";
import { Tail } from "../support/text.ts";
import { type Destination, destinationOf } from "./destination.ts";
import { pointersIn } from "./lfs.ts";
import { adviceForFailedPush } from "./push-advice.ts";
import type { RepositoryPair } from "./repository-pair.ts";
import { countUnsignedOnHost, signGuestCommits, signsCommits } from "./signing.ts";

export interface PushOptions {
  /** Replaces the remote's branch, but only if it is where the host last saw it. */
  force?: boolean;
  /** Runs the user's pre-push hook. */
  verify?: boolean;
}

export interface Push extends Destination {
  /** The commits that the remote lacks, newest first, each as "id subject". */
  commits: string[];
  /** The commits on the remote's branch, as the host last saw it, that a forced push would drop. */
  dropped: string[];
  /** The user's pre-push hook, if they have one. */
  hook: string | undefined;
  /** Set if the user signs their commits. It counts those that stay unsigned, since a branch of the host's has them. */
  signing: { unsigned: number } | undefined;
  /** Returns the commit that was pushed, which is another if it was signed. */
  run(options: PushOptions): Promise<string>;
}

async function findDestination(top: string, name: string, trackedInGuest?: Destination): Promise<Destination> {
  const config = new Map<string, string[]>();
  for (const entry of splitFields(await gitBytes(["config", "--list", "--null"], { folder: top }))) {
    const [key = "", value = ""] = entry.split(/\n(.*)/s);
    config.set(key, [...(config.get(key) ?? []), value]);
  }
  const remoteBranches = new Set(
    await gitLines(["for-each-ref", "--format=%(refname:lstrip=2)", "refs/remotes"], { folder: top }),
  );
  const remotes = await gitLines(["remote"], { folder: top });
  const destination = destinationOf(name, { config, remotes, remoteBranches, trackedInGuest });
  if (destination) return destination;
  throw new VibeboxError(
    "git_failed",
    "this repository has no remote to push to",
    remotes.length
      ? "Choose one with `git config remote.pushDefault NAME`."
      : "Add one with `git remote add origin URL`.",
  );
}

async function prePushHookOf({ top, commonFolder }: RepositoryPair["repository"]): Promise<string | undefined> {
  const file = path.join((await hooksFolderOf(top)) ?? path.join(commonFolder, "hooks"), "pre-push");
  const entry = unlessUnreachable(() => entryAt(realPath(file)));
  return entry?.isFile() && entry.mode & 0o111 ? file : undefined;
}

/** A hook runs only on request: it often runs the project's own scripts, which the guest can write. */
async function runGit(folder: string, args: string[], runsHook = false): Promise<void> {
  const settings = ["core.fsmonitor=false", ...(runsHook ? [] : ["core.hooksPath=/dev/null"])];
  const child = spawn("git", [...settings.flatMap((setting) => ["-c", setting]), ...args], {
    cwd: folder,
    env: { ...process.env, LANGUAGE: "en" },
    stdio: ["inherit", "pipe", "pipe"],
  });
  const output = new Tail();
  for (const stream of [child.stdout, child.stderr])
    stream.on("data", (chunk: Buffer) => {
      output.add(chunk);
      process.stderr.write(chunk);
    });
  const { ok, how } = await ending(child);
  if (!ok)
    throw new VibeboxError(
      "git_failed",
      `git ${args[0]} ${how}`,
      adviceForFailedPush(output.lines(100).join("\n"), runsHook),
    );
}

export async function preparePush(
  { repository }: RepositoryPair,
  { commit }: FetchedBranch,
  name: string,
  trackedInGuest?: Destination,
): Promise<Push> {
  const { top, gitFolder } = repository;
  const { remote, branch } = await findDestination(top, name, trackedInGuest);
  const isUrl = /[:/]/.test(remote);
  const published = isUrl ? ["--exclude=vibebox/*", "--exclude=vibebox-*/*", "--remotes"] : [`--remotes=${remote}`];
  const unpublished = [commit, "--not", ...published];
  const log = (range: string[]): Promise<string[]> =>
    gitLines(["log", "--no-show-signature", "--format=%h %s", ...range], { folder: top });
  const dropped = isUrl
    ? []
    : await log(["--ignore-missing", `refs/remotes/${remote}/${branch}`, "--not", commit, "--"]);
  const hook = await prePushHookOf(repository);
  const signing = (await signsCommits(top))
    ? { unsigned: await countUnsignedOnHost(top, commit, unpublished) }
    : undefined;
  return {
    ...{ remote, branch, commits: await log(unpublished), dropped, hook, signing },
    async run({ force, verify }) {
      const [target, pushed] = [`refs/heads/${branch}`, signing ? await signGuestCommits(top, commit) : commit];
      const options = [
        "--no-follow-tags",
        "--recurse-submodules=no",
        ...(force ? [`--force-with-lease=${target}`] : []),
      ];
      const push = (runsHook: boolean, ...flags: string[]): Promise<void> =>
        runGit(
          top,
          ["push", ...(runsHook ? [] : ["--no-verify"]), ...flags, ...options, "--", remote, `${pushed}:${target}`],
          runsHook,
        );
      const runsHook = Boolean(verify && hook);
      if (!(await pointersIn(unpublished, { folder: top, env: {} })).length) await push(runsHook);
      else {
        // The hook must have its say before anything is uploaded.
        if (runsHook) await push(true, "--dry-run");
        // Outside the working tree, Git LFS reads no .lfsconfig that the guest wrote.
        await runGit(gitFolder, ["lfs", "push", remote, pushed]);
        await push(false);
      }
      return pushed;
    },
  };
}
