// Brings the guest's private commits to the host as data: a list of names, and a pack that git checks.

import type { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { loadPlan } from "../config/facts.ts";
import type { Project } from "../config/project.ts";
import { privateRepository } from "../guest/git.ts";
import { git, spawnGit } from "../host/git.ts";
import type { Repository } from "../plan/plan.ts";
import type { Client } from "../supervisor/client.ts";
import { VibeboxError } from "../support/errors.ts";
import { outputOf } from "../support/processes.ts";
import { firstBytes, outputIn, spawnIn } from "./command.ts";

const MAX_PACK_BYTES = 2 ** 31;
const OBJECT_ID = "[0-9a-f]{40}(?:[0-9a-f]{24})?";

export interface Fetched {
  /** The top of the host repository that got it. */
  repository: string;
  branch: string;
  commit: string;
}

interface Pair {
  repository: Repository;
  guestGit: string[];
  host: { folder: string; env: NodeJS.ProcessEnv };
}

export async function privatePairs(project: Project): Promise<Pair[]> {
  const plan = await loadPlan(project);
  if (plan.git.mode !== "private")
    throw new VibeboxError(
      "usage",
      "the guest has no repository of its own",
      'Set box.git = "private" in vibebox.toml.',
    );
  if (!plan.git.repositories.length) throw new VibeboxError("git_failed", "this project is not in a git repository");
  return plan.git.repositories.map((repository) => ({
    repository,
    guestGit: ["/usr/bin/git", `--git-dir=${privateRepository(plan, repository)}`],
    host: { folder: repository.gitFolder, env: { GIT_DIR: "." } },
  }));
}

export const parseBranches = (text: string): { commit: string; name: string }[] =>
  [...text.matchAll(new RegExp(`^(${OBJECT_ID}) refs/heads/([^\\s\\p{Cc}]{1,200})$`, "gmu"))].map(
    ([, commit = "", name = ""]) => ({ commit, name }),
  );

async function fetchOne(client: Client, { repository, guestGit, host }: Pair): Promise<Fetched[]> {
  const listed = await outputIn(
    client,
    [...guestGit, "for-each-ref", "--format=%(objectname) %(refname)", "refs/heads"],
    { maxOutputBytes: 1 << 20 },
  );
  const branches = parseBranches(listed.toString());
  if (!branches.length) return [];
  const tips = branches.map(({ commit }) => `${commit}\n`).join("");
  // The guest's own objects alone: the host has the borrowed ones.
  const sender = spawnIn(client, [...guestGit, "pack-objects", "--revs", "--local", "--quiet", "--stdout"]);
  sender.stdin.end(
    tips + (await git(["for-each-ref", "--format=^%(objectname)", "refs/heads"], host)).replace(/.$/, "$&\n"),
  );
  const receiver = spawnGit(["index-pack", "--stdin", "--strict", `--max-input-size=${MAX_PACK_BYTES}`], host);
  const [code, complaint, received] = await Promise.all([
    sender.exited,
    firstBytes(sender.stderr, 500),
    outputOf(receiver, "git_failed", "checking the guest's commits").then(
      () => undefined,
      (error: unknown) => error,
    ),
    pipeline(sender.stdout, receiver.stdin as Writable).catch(() => sender.kill("SIGKILL")),
  ]);
  if (code !== 0 && complaint.bytes.length)
    throw new VibeboxError("guest_failed", `the guest could not pack its commits: ${complaint.bytes}`);
  if (received) throw received;
  await git(["rev-list", "--objects", "--quiet", "--stdin", "--not", "--all"], {
    ...host,
    input: tips.replaceAll("\n", "^{commit}\n"),
  });
  const input = branches.map(({ commit, name }) => `update refs/remotes/vibebox/${name}\0${commit}\0\0`).join("");
  await git(["update-ref", "--no-deref", "--create-reflog", "-m", "vibebox git fetch", "-z", "--stdin"], {
    ...host,
    input,
  });
  return branches.map(({ commit, name }) => ({ repository: repository.top, branch: `vibebox/${name}`, commit }));
}

export async function fetchBranches(client: Client, pairs: Pair[]): Promise<Fetched[]> {
  const fetched: Fetched[] = [];
  for (const pair of pairs) fetched.push(...(await fetchOne(client, pair)));
  return fetched;
}

/** The guest's commits and stashes that the host lacks, each as "id subject". */
export async function unfetchedCommits(client: Client, pairs: Pair[]): Promise<string[]> {
  const lines: string[] = [];
  for (const { guestGit, host } of pairs) {
    const format = "--format=%H %<(72,trunc)%s";
    const log = await outputIn(client, [
      ...guestGit,
      "log",
      "--max-count=200",
      format,
      "--ignore-missing",
      "--branches",
      "HEAD",
      "--not",
      "--remotes=host",
    ]);
    const stashes = await outputIn(client, [
      ...guestGit,
      "log",
      "--walk-reflogs",
      format,
      "--ignore-missing",
      "refs/stash",
    ]);
    const commits = [...`${log}${stashes}`.matchAll(new RegExp(`^(${OBJECT_ID}) (.{0,100})`, "gm"))].slice(0, 400);
    const known = await git(["cat-file", "--batch-check"], {
      ...host,
      input: commits.map(([, id]) => `${id}\n`).join(""),
    });
    lines.push(
      ...commits
        .filter(([, id]) => known.includes(`${id} missing`))
        .map(([, id = "", subject = ""]) => `${id.slice(0, 10)} ${subject.trim()}`),
    );
  }
  return lines;
}
