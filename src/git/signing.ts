// Signs the guest's commits on the host, if the user signs their own. The key never enters the guest.
import { git, gitBytes, gitLines } from "../host/git.ts";
import { tryGit } from "../project/head.ts";
import { decode } from "../support/bytes.ts";
import { VibeboxError } from "../support/errors.ts";
import { GUEST_ONLY } from "./fetch.ts";

/** Under this, the id of each commit that has been signed names its signed copy. So none is signed twice. */
const SIGNED_REFS = "refs/vibebox/signed";

export const signsCommits = async (top: string): Promise<boolean> =>
  (await tryGit(top, ["config", "--type=bool", "commit.gpgSign"])) === "true";

/** The copy has the same files, author and message. The user becomes its committer, since the signature is theirs. */
async function signedCopyOf(top: string, commit: string, copies: Map<string, string>): Promise<string> {
  const [header = "", message = ""] = decode(await gitBytes(["cat-file", "commit", commit], { folder: top })).split(
    /\n\n(.*)/s,
  );
  const valuesOf = (key: string): string[] =>
    header.split("\n").flatMap((line) => (line.startsWith(`${key} `) ? line.slice(key.length + 1) : []));
  const [, name, email, date] = /^(.*?) ?<(.*)> (\d+ [+-]\d+)$/s.exec(valuesOf("author")[0] ?? "") ?? [];
  const parents = valuesOf("parent").flatMap((parent) => ["-p", copies.get(parent) ?? parent]);
  const encoding = `i18n.commitEncoding=${valuesOf("encoding")[0] ?? "UTF-8"}`;
  return git(["-c", encoding, "commit-tree", "--gpg-sign", ...parents, `${commit}^{tree}`], {
    folder: top,
    input: message,
    env: { GIT_AUTHOR_NAME: name, GIT_AUTHOR_EMAIL: email, GIT_AUTHOR_DATE: `@${date}` },
  }).catch((error: unknown) => {
    if (!(error instanceof VibeboxError) || error.code !== "git_failed") throw error;
    throw new VibeboxError(
      "git_failed",
      `git could not sign the commit ${commit.slice(0, 10)}, as your commit.gpgSign asks`,
      "Check that `git commit` can sign here, and try again.",
      error.details,
    );
  });
}

/** Returns the signed copy of `tip`. The commits that the host's own branches or its remotes have stay as they are. */
export async function signGuestCommits(top: string, tip: string): Promise<string> {
  const earlier = await gitLines(["for-each-ref", "--format=%(refname:lstrip=-1) %(objectname)", SIGNED_REFS], {
    folder: top,
  });
  const copies = new Map(earlier.map((line) => line.split(" ") as [string, string]));
  const signed = new Set(copies.values());
  for (const commit of await gitLines(["rev-list", "--reverse", "--topo-order", tip, ...GUEST_ONLY], { folder: top })) {
    if (copies.has(commit) || signed.has(commit)) continue;
    const copy = await signedCopyOf(top, commit, copies);
    await git(["update-ref", `${SIGNED_REFS}/${commit}`, copy], { folder: top });
    copies.set(commit, copy);
  }
  return copies.get(tip) ?? tip;
}

/** The unsigned commits in this range that one of the host's own branches has, so that signing would rewrite that branch. */
export async function countUnsignedOnHost(top: string, tip: string, range: string[]): Promise<number> {
  const guests = new Set(await gitLines(["rev-list", tip, ...GUEST_ONLY], { folder: top }));
  const commits = (await git(["rev-list", "--header", ...range], { folder: top })).split("\0").filter(Boolean);
  return commits.filter((text) => !guests.has(text.split("\n", 1)[0] ?? "") && !/^gpgsig/m.test(text)).length;
}
