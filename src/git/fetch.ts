// Brings the guest's private commits to the host as data: a list of names, and a pack that git checks.

import path from "node:path";
import type { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { git, gitBytes, gitLines, spawnGit } from "../host/git.ts";
import { tryGit } from "../project/head.ts";
import type { FetchedBranch } from "../support/api.ts";
import { splitFields } from "../support/bytes.ts";
import { VibeboxError } from "../support/errors.ts";
import { outputOf } from "../support/processes.ts";
import { firstBytes } from "../support/streams.ts";
import type { Notify } from "../support/text.ts";
import { plural, truncateList } from "../support/text.ts";
import { adviceFor, type Relation } from "./advice.ts";
import { filteredAmong } from "./filters.ts";
import { hasObject, objectPath, pointersIn, storeObject } from "./lfs.ts";
import type { GuestCommands, RepositoryPair } from "./repository-pair.ts";
import { OBJECT_ID } from "./repository-pair.ts";

const MAX_PACK_BYTES = 2 ** 31;
const MAX_NAMED = 100;
const MAX_NAMED_IN_COMMIT = 5;

export const parseBranches = (text: string): { commit: string; name: string }[] =>
  [...text.matchAll(new RegExp(`^(${OBJECT_ID}) refs/heads/(?!-)([^\\s\\p{Cc}]{1,200})$`, "gmu"))].map(
    ([, commit = "", name = ""]) => ({ commit, name }),
  );

/**
 * Git cannot have both "fix" and "fix/login". The older ref may be the only ref to its commits, so it is moved to
 * refs/vibebox/replaced/ instead of just deleted.
 */
async function moveConflictingRefs(host: RepositoryPair["host"], prefix: string, names: string[]): Promise<void> {
  const earlier = (await gitLines(["for-each-ref", "--format=%(objectname) %(refname:lstrip=3)", prefix], host)).map(
    (line) => line.split(" "),
  );
  const conflicting = earlier.filter(([, old]) =>
    names.some((name) => name.startsWith(`${old}/`) || old?.startsWith(`${name}/`)),
  );
  const commands = conflicting.flatMap(([commit, old]) => [
    `update refs/vibebox/replaced/${commit} ${commit}\n`,
    `delete ${prefix}${old} ${commit}\n`,
  ]);
  if (commands.length)
    await git(["update-ref", "--no-deref", "--stdin"], { ...host, input: [...new Set(commands)].join("") });
}

/** How each fetched branch compares with one of the host's refs. Returns undefined if that ref has no commit. */
async function relationsTo(
  host: RepositoryPair["host"],
  prefix: string,
  ref: string,
): Promise<((name: string) => Relation) | undefined> {
  const namesMatching = async (filter: string): Promise<Set<string>> =>
    new Set(await gitLines(["for-each-ref", "--format=%(refname:lstrip=3)", filter, prefix], host));
  if (!(await git(["rev-list", "--max-count=1", "--ignore-missing", ref, "--"], host))) return undefined;
  const [merged, ahead] = await Promise.all([namesMatching(`--merged=${ref}`), namesMatching(`--contains=${ref}`)]);
  return (name) => (merged.has(name) ? "merged" : ahead.has(name) ? "ahead" : "diverged");
}

/** `git rev-list` arguments to put after a list of commits, to select those that only the guest's branches have. */
export const GUEST_ONLY = [
  "--not",
  "--exclude=refs/remotes/vibebox/*",
  "--exclude=refs/remotes/vibebox-*/*",
  "--exclude=refs/vibebox/*",
  "--all",
];

/** The paths that the guest's own commits touch. */
export async function touchedBy(host: RepositoryPair["host"], tip: string): Promise<string[]> {
  const commits = await git(["rev-list", tip, ...GUEST_ONLY], host);
  if (!commits) return [];
  const flags = ["--stdin", "--root", "-r", "-c", "--no-commit-id", "--name-only", "-z"];
  return [...new Set(splitFields(await gitBytes(["diff-tree", ...flags], { ...host, input: `${commits}\n` })))];
}

/** Takes a path relative to the repository's root. */
export type IsHeld = (pair: RepositoryPair, name: string) => boolean;

/** Each of the guest's own commits that touches a held path, as "id subject: paths". The newest come first. */
export async function heldCommitsOf(
  host: RepositoryPair["host"],
  tip: string,
  isHeld: (name: string) => boolean,
): Promise<string[]> {
  const commits = await git(["rev-list", tip, ...GUEST_ONLY], host);
  if (!commits) return [];
  // No path starts with a slash, so that marks a commit's heading.
  const flags = ["--stdin", "--root", "-r", "-c", "--name-only", "-z", "--no-show-signature", "--format=/%h %s"];
  const found: { heading: string; paths: string[] }[] = [];
  for (const field of splitFields(await gitBytes(["diff-tree", ...flags], { ...host, input: `${commits}\n` }))) {
    const name = found.at(-1)?.paths.length === 0 ? field.replace(/^\n/, "") : field;
    if (field.startsWith("/")) found.push({ heading: field.slice(1, 100), paths: [] });
    else if (name) found.at(-1)?.paths.push(name);
  }
  return found
    .map(({ heading, paths }) => ({ heading, held: paths.filter(isHeld) }))
    .filter(({ held }) => held.length)
    .slice(0, MAX_NAMED)
    .map(({ heading, held }) => `${heading}: ${truncateList(held, MAX_NAMED_IN_COMMIT).join(", ")}`);
}

/** Returns how many objects the guest could not supply. */
async function fetchLfsObjects(
  guest: GuestCommands,
  { repository, guestFolder, host }: RepositoryPair,
  tips: string,
): Promise<number> {
  // Read `lfs.storage` only from the user's global config: a guest could have planted a repository with its own config.
  const chosen = await tryGit(repository.top, ["config", "--global", "--type=path", "lfs.storage"]);
  const storage = path.resolve(repository.commonFolder, chosen ?? "lfs");
  let missing = 0;
  for (const pointer of await pointersIn([...tips.trim().split("\n"), ...GUEST_ONLY], host)) {
    if (hasObject(storage, pointer)) continue;
    const sender = guest.spawn(["cat", `${guestFolder}/lfs/${objectPath(pointer)}`]);
    sender.stdin.end();
    sender.stderr.resume();
    if (!(await storeObject(storage, pointer, sender.stdout))) missing++;
    sender.kill("SIGKILL");
    await sender.exited;
  }
  return missing;
}

/** A fetched branch, and the command that adopts it, if it has new commits. */
export interface Fetched {
  /** The name that the branch has in the guest. */
  name: string;
  branch: FetchedBranch;
  advice: string | undefined;
}

/** Copies these commits of the guest's, and all that they need, into the host's repository. It sets no ref. */
export async function receiveCommits(
  guest: GuestCommands,
  pair: RepositoryPair,
  commits: string[],
  notify: Notify,
): Promise<void> {
  const { guestGit, host } = pair;
  const tips = commits.map((commit) => `${commit}\n`).join("");
  // Pack only the guest's own objects. The host already has those that the guest reads through its alternate.
  const sender = guest.spawn([...guestGit, "pack-objects", "--revs", "--local", "--quiet", "--stdout"]);
  sender.stdin.end(
    tips + (await git(["for-each-ref", "--format=^%(objectname)", "refs/heads"], host)).replace(/.$/, "$&\n"),
  );
  const receiver = spawnGit(["index-pack", "--stdin", "--strict", `--max-input-size=${MAX_PACK_BYTES}`], host);
  const [code, stderr, receiveError] = await Promise.all([
    sender.exited,
    firstBytes(sender.stderr, 500),
    outputOf(receiver, "git_failed", "checking the guest's commits").then(
      () => undefined,
      (error: unknown) => error,
    ),
    // The pipe breaks when either process fails, and that failure is thrown below.
    pipeline(sender.stdout, receiver.stdin as Writable).catch(() => sender.kill("SIGKILL")),
  ]);
  if (code !== 0 && stderr.bytes.length)
    throw new VibeboxError(
      "guest_failed",
      `the guest could not pack its commits: ${stderr.bytes}`,
      "Run `git fsck` in the sandbox to check its repository, then fetch again.",
    );
  if (receiveError) throw receiveError;
  await git(["rev-list", "--objects", "--quiet", "--stdin", "--not", "--all"], {
    ...host,
    input: tips.replaceAll("\n", "^{commit}\n"),
  });
  const missing = await fetchLfsObjects(guest, pair, tips);
  if (missing) notify(`the guest's commits point to ${plural(missing, "Git LFS object")} that the guest does not have`);
}

export type Warnings = Pick<FetchedBranch, "hiddenFiles" | "heldCommits" | "filteredFiles">;

/** What the user should know of the guest's commits up to this one, before they take or push them. */
export async function warningsOf(pair: RepositoryPair, commit: string, isHeld: IsHeld): Promise<Warnings> {
  const touched = await touchedBy(pair.host, commit);
  return {
    hiddenFiles: touched.filter((file) => pair.isHidden?.(file)).slice(0, MAX_NAMED),
    heldCommits: touched.some((file) => isHeld(pair, file))
      ? await heldCommitsOf(pair.host, commit, (file) => isHeld(pair, file))
      : [],
    filteredFiles: (await filteredAmong(pair.repository.top, touched)).slice(0, MAX_NAMED),
  };
}

async function fetchRepository(
  guest: GuestCommands,
  pair: RepositoryPair,
  remote: string,
  notify: Notify,
  isHeld: IsHeld,
): Promise<Fetched[]> {
  const prefix = `refs/remotes/${remote}/`;
  const { repository, guestGit, host } = pair;
  const listed = await guest.output(
    [...guestGit, "for-each-ref", "--format=%(objectname) %(refname)", "refs/heads"],
    1 << 20,
  );
  const branches = parseBranches(listed.toString());
  if (!branches.length) return [];
  await receiveCommits(
    guest,
    pair,
    branches.map(({ commit }) => commit),
    notify,
  );
  await moveConflictingRefs(
    host,
    prefix,
    branches.map(({ name }) => name),
  );
  const input = branches.map(({ commit, name }) => `update ${prefix}${name}\0${commit}\0\0`).join("");
  await git(["update-ref", "--no-deref", "--create-reflog", "-m", "vibebox git fetch", "-z", "--stdin"], {
    ...host,
    input,
  });
  const head = await guest.output([...guestGit, "branch", "--show-current"]);
  const toHead = await relationsTo(host, prefix, "HEAD");
  const hostBranch = (await tryGit(repository.top, ["symbolic-ref", "--quiet", "HEAD"]))?.replace("refs/heads/", "");
  const fetched: Fetched[] = [];
  for (const { commit, name } of branches) {
    const [relation, checkedOut] = [toHead?.(name) ?? "ahead", head.toString() === `${name}\n`];
    const toHostBranch = (await relationsTo(host, prefix, `refs/heads/${name}`))?.(name);
    fetched.push({
      name,
      branch: {
        repository: repository.top,
        branch: `${remote}/${name}`,
        commit,
        relation,
        checkedOut,
        ...(await warningsOf(pair, commit, isHeld)),
      },
      advice: adviceFor({
        name,
        remote,
        checkedOut: checkedOut && pair.worksInProject,
        hostBranch,
        toHead: relation,
        toHostBranch,
      }),
    });
  }
  return fetched;
}

/** Each branch becomes `remote`/NAME on the host. */
export async function fetchBranches(
  guest: GuestCommands,
  pairs: RepositoryPair[],
  remote: string,
  notify: Notify,
  isHeld: IsHeld,
): Promise<Fetched[]> {
  const fetched: Fetched[] = [];
  for (const pair of pairs) fetched.push(...(await fetchRepository(guest, pair, remote, notify, isHeld)));
  return fetched;
}
