// Commits a job's work to a new branch of the user's repository, touching neither the working tree nor the index.
import path from "node:path";
import type { Difference } from "../checkpoints/compare.ts";
import { dataOf, fastImport, gitMode, type Objects, quotePath } from "../checkpoints/objects.ts";
import { repositoryHolding } from "../config/repositories.ts";
import { git, gitBytes } from "../host/git.ts";
import { joinFields, splitFields } from "../support/bytes.ts";
import { VibeboxError } from "../support/errors.ts";
import { quote } from "../support/text.ts";

/** The commit is HEAD with the job's version of each file that it changed, less those that git ignores. */
export async function commitToBranch(
  objects: Objects,
  directory: string,
  branch: string,
  message: string,
  work: readonly Difference[],
): Promise<Difference[]> {
  const repository = repositoryHolding(directory);
  if (!repository)
    throw new VibeboxError("git_failed", "this project is not in a git repository, so it can have no branch");
  const host = { folder: repository.top };
  const ref = `refs/heads/${branch}`;
  const succeeds = (...args: string[]): Promise<boolean> =>
    git(args, host).then(
      () => true,
      () => false,
    );
  if (branch.startsWith("-") || !(await succeeds("check-ref-format", ref)))
    throw new VibeboxError("usage", `${quote(branch)} cannot name a branch`);
  if (await succeeds("show-ref", "--verify", ref))
    throw new VibeboxError("conflict", `the branch ${branch} exists already`, "Choose another name.");

  const inRepository = (change: Difference): string => path.relative(repository.top, path.join(directory, change.path));
  const files = work.filter(({ from, to }) => from?.blob || to?.blob);
  const input = joinFields(files.map((change) => `./${inRepository(change)}`));
  const ignored = new Set(
    splitFields(await gitBytes(["check-ignore", "-z", "--stdin"], { ...host, input }).catch(() => Buffer.alloc(0))),
  );
  const kept = files.filter((change) => !ignored.has(`./${inRepository(change)}`));
  const written = kept.filter(({ to }) => to?.blob);
  const [committer, parent] = await Promise.all([
    git(["var", "GIT_COMMITTER_IDENT"], host),
    git(["rev-parse", "--verify", "--quiet", "HEAD"], host).catch(() => ""),
  ]);
  async function* parts(): AsyncGenerator<string | Buffer> {
    yield `commit ${ref}\ncommitter ${committer}\n`;
    yield dataOf(Buffer.from(`${message}\n`));
    if (parent) yield `from ${parent}\n`;
    for (const change of kept) if (!change.to?.blob) yield `D ${quotePath(inRepository(change))}\n`;
    const queue = [...written];
    for await (const bytes of objects.blobs(written.map(({ to }) => to?.blob ?? ""))) {
      const change = queue.shift();
      if (change?.to)
        yield Buffer.concat([
          Buffer.from(`M ${gitMode(change.to)} inline ${quotePath(inRepository(change))}\n`),
          dataOf(bytes),
        ]);
    }
  }
  await fastImport(host, [], parts());
  return kept;
}
