// Brings a repository of the guest's and the host's onto one branch and commit. The files are shared, so none is written.
// The guest proposes the commit, and the host checks that taking it drops nothing.
import path from "node:path";
import * as z from "zod/mini";
import { git, gitLines } from "../host/git.ts";
import { tryGit } from "../project/head.ts";
import { hasCode, VibeboxError } from "../support/errors.ts";
import { entryAt } from "../support/files.ts";
import { parseJsonObject } from "../support/json.ts";
import type { Notify } from "../support/text.ts";
import { type IsHeld, receiveCommits, type Warnings, warningsOf } from "./fetch.ts";
import { followCommand, type GuestCommands, OBJECT_ID, type RepositoryPair } from "./repository-pair.ts";
import { signGuestCommits, signsCommits } from "./signing.ts";

const UNFINISHED = ["MERGE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD", "BISECT_LOG", "rebase-merge", "rebase-apply"];
const REFLOG_NOTE = ["-m", "vibebox git sync"];

/** `branch` is null when HEAD is detached, and `commit` on a branch that has none yet. */
const PLACE = z.object({
  branch: z.nullable(z.string().check(z.regex(/^(?!-)[^\s\p{Cc}]{1,200}$/u))),
  commit: z.nullable(z.string().check(z.regex(new RegExp(`^${OBJECT_ID}$`)))),
});

const PROPOSAL = z.object({
  from: PLACE,
  to: PLACE,
  how: z.enum(["fast-forward", "merge", "rebase"]),
  conflicts: z.array(z.string()),
  /** The newest commit that both sides had, if the guest has since amended or dropped it. */
  dropped: PLACE.shape.commit,
});

export type Place = z.infer<typeof PLACE>;

export interface Sync extends Pick<z.infer<typeof PROPOSAL>, "how" | "conflicts"> {
  repository: string;
  /** Where each side's HEAD is, and where both will be. */
  guest: Place;
  host: Place;
  target: Place & { commit: string };
  /** The commits that the host's branch gains, newest first, each as "id subject". */
  commits: string[];
  /** The commits that the guest has amended or dropped, and that the target has all the same. */
  restored: string[];
  movesHost: boolean;
  signs: boolean;
  warnings: Warnings;
  run(): Promise<void>;
}

const isSamePlace = (one: Place, other: Place): boolean => one.branch === other.branch && one.commit === other.commit;

const refusal = (cause: string, hint: string, details?: string[]): VibeboxError =>
  new VibeboxError("conflict", `nothing was changed, since ${cause}`, hint, details);

const commitAt = async (top: string, name: string): Promise<string | null> =>
  (await tryGit(top, ["rev-parse", "--verify", "--quiet", `${name}^{commit}`])) ?? null;

async function hostPlace(top: string): Promise<Place> {
  const ref = await tryGit(top, ["symbolic-ref", "--quiet", "HEAD"]);
  return { branch: ref?.replace("refs/heads/", "") ?? null, commit: await commitAt(top, "HEAD") };
}

const contains = async (top: string, commit: string, ancestor: string | null): Promise<boolean> =>
  ancestor === null || !(await git(["rev-list", "--max-count=1", ancestor, `^${commit}`], { folder: top }));

async function commitsUpTo(top: string, tip: string, without: (string | null)[]): Promise<string[]> {
  const excluded = without.flatMap((commit) => (commit ? `^${commit}` : []));
  return gitLines(["log", "--no-show-signature", "--format=%h %s", tip, ...excluded], { folder: top });
}

async function inGuest(guest: GuestCommands, command: string[]): Promise<string> {
  const output = await guest.output(command, 1 << 20).catch((error: unknown) => {
    if (!hasCode(error, "guest_failed")) throw error;
    throw refusal(`the sandbox's git cannot move: ${(error as Error).message}`, "Settle that there, and try again.");
  });
  return output.toString();
}

/** Carries what the user has staged over to another commit. */
async function moveIndex(top: string, from: string | null, to: string, ...flags: string[]): Promise<void> {
  const start = from ?? (await git(["mktree"], { folder: top }));
  await git(["read-tree", ...flags, "-m", "-i", start, to], { folder: top }).catch((error: unknown) => {
    if (!(error instanceof VibeboxError) || error.code !== "git_failed") throw error;
    if (error.details.join().includes("index.lock"))
      throw refusal("another git command is using your index", "Try again once it has ended.", error.details);
    throw refusal(
      "you have staged a file that the sandbox's commits change too",
      "Commit or unstage it, and try again.",
      error.details,
    );
  });
}

/** Returns the commit that the target's branch has on the host now. */
async function requireMovable(
  { repository }: RepositoryPair,
  host: Place,
  target: Sync["target"],
): Promise<string | null> {
  const { top, gitFolder } = repository;
  if (UNFINISHED.some((name) => entryAt(path.join(gitFolder, name))))
    throw refusal(`a merge, a rebase or a bisection is unfinished in ${top}`, "Finish it, and try again.");
  const ref = target.branch === null ? "HEAD" : `refs/heads/${target.branch}`;
  const tip = await commitAt(top, ref);
  const isValid = target.branch === null ? host.branch === null : (await tryGit(top, ["check-ref-format", ref])) === "";
  const kept = host.branch === null ? [tip, host.commit] : [tip];
  if (!isValid || (await Promise.all(kept.map((commit) => contains(top, target.commit, commit)))).includes(false))
    throw refusal(
      "the sandbox's plan would drop commits of yours",
      "If you have just committed, try again. If your HEAD is detached, put it on a branch first.",
    );
  const inTheWay = (await gitLines(["for-each-ref", "--format=%(refname)", "refs/heads"], { folder: top })).find(
    (other) => ref.startsWith(`${other}/`) || other.startsWith(`${ref}/`),
  );
  if (inTheWay)
    throw refusal(
      `git cannot have both your branch ${inTheWay.replace("refs/heads/", "")} and the sandbox's ${target.branch}`,
      "Rename either with `git branch -m`, and try again.",
    );
  const worktrees = await gitLines(["worktree", "list", "--porcelain"], { folder: top });
  if (target.branch !== host.branch && worktrees.includes(`branch ${ref}`))
    throw refusal(
      `${target.branch} is checked out in another of your worktrees`,
      "Have the sandbox switch to a new branch, and try again.",
    );
  await moveIndex(top, host.commit, target.commit, "--dry-run");
  return tip;
}

async function moveHost(
  top: string,
  from: Place,
  tip: string | null,
  { branch, commit }: Sync["target"],
): Promise<void> {
  const ref = branch === null ? "HEAD" : `refs/heads/${branch}`;
  const update = (...args: string[]): Promise<string> =>
    git(["update-ref", "--no-deref", "--create-reflog", ...REFLOG_NOTE, ...args], { folder: top });
  await update(ref, commit, tip ?? "");
  await moveIndex(top, from.commit, commit).catch(async (error: unknown) => {
    await update(...(tip ? [ref, tip, commit] : ["-d", ref, commit]));
    throw error;
  });
  if (branch !== from.branch) await git(["symbolic-ref", ...REFLOG_NOTE, "HEAD", ref], { folder: top });
}

/** Changes no branch. Returns undefined if the two sides are in step. */
export async function prepareSync(
  guest: GuestCommands,
  pair: RepositoryPair,
  isHeld: IsHeld,
  notify: Notify,
): Promise<Sync | undefined> {
  const { top } = pair.repository;
  const host = await hostPlace(top);
  const { data } = PROPOSAL.safeParse(
    parseJsonObject(await inGuest(guest, followCommand("propose", pair.guestFolder))),
  );
  if (!data) throw new VibeboxError("guest_failed", "the sandbox's git gave no usable plan", "Run `vibebox restart`.");
  const { from, to, how, conflicts, dropped } = data;
  if (!to.commit || (isSamePlace(from, to) && isSamePlace(host, to))) return undefined;
  const target = { branch: to.branch, commit: to.commit };
  await receiveCommits(guest, pair, from.commit ? [target.commit, from.commit] : [target.commit], notify);
  const movesHost = !isSamePlace(host, target);
  const tip = movesHost ? await requireMovable(pair, host, target) : host.commit;
  const commits = await commitsUpTo(top, target.commit, [tip, host.commit]);
  const restored = dropped ? await commitsUpTo(top, dropped, [from.commit]) : [];
  const signs = commits.length > 0 && (await signsCommits(top));
  return {
    ...{ repository: top, guest: from, host, target, how, conflicts, commits, restored, movesHost, signs },
    warnings: await warningsOf(pair, target.commit, isHeld),
    async run() {
      const commit = signs ? await signGuestCommits(top, target.commit) : target.commit;
      if (!isSamePlace(await hostPlace(top), host))
        throw refusal("your HEAD has moved meanwhile", "Try again, for a new plan.");
      if (from.commit && !(await contains(top, commit, from.commit)))
        await git(["update-ref", `refs/vibebox/replaced/${from.commit}`, from.commit], { folder: top });
      // The guest goes first. If the host then fails, the guest is merely ahead.
      if (!isSamePlace(from, { ...target, commit }))
        await inGuest(guest, followCommand("move", pair.guestFolder, from.commit ?? "", target.branch ?? "", commit));
      if (movesHost) await moveHost(top, host, tip, { ...target, commit });
    },
  };
}
