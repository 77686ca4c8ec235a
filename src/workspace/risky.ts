// Project files that the host's own tools may run. The guest may edit them, so changes are reported.
import os from "node:os";
import path from "node:path";
import { repositoryHolding } from "../config/repositories.ts";
import { git } from "../host/git.ts";
import { isWithin } from "../support/paths.ts";

/** A config that is a pipe would hold git, and the boot, for ever. */
const GIT_MS = 5000;

const NAMES = new Set([
  ...[".git", ".husky", ".githooks", ".pre-commit-config.yaml", "lefthook.yml", ".lefthook.yml"],
  ...[".claude", ".codex", ".cursor", ".mcp.json", ".vscode", ".idea", ".zed", ".devcontainer", ".devcontainer.json"],
  ...[
    ".envrc",
    ".npmrc",
    ".yarnrc",
    ".yarnrc.yml",
    ".pnpmfile.cjs",
    "mise.toml",
    ".mise.toml",
    "mise.local.toml",
    "vibebox.toml",
  ],
]);

/** `hooksPath` is the folder that git's core.hooksPath names, from the project's top. */
export function isRisky(relative: string, hooksPath?: string): boolean {
  const parts = relative.toLowerCase().split("/");
  // Git takes any folder with a HEAD for a repository, and obeys the config beside it.
  if (relative === "HEAD" || relative.endsWith("/HEAD") || parts.some((part) => NAMES.has(part))) return true;
  return hooksPath !== undefined && `${relative}/`.startsWith(`${hooksPath}/`);
}

/** Dependency and cache folders. They are large and hold nothing of the user's, so no walk enters them. */
export const PRUNED = new Set([
  "node_modules",
  ".venv",
  "__pycache__",
  ".tox",
  ".mypy_cache",
  ".pytest_cache",
  ".gradle",
  ".next",
  ".turbo",
  ".pnpm-store",
]);

/** The last value is the one that vibebox itself passes to every git. */
const ownValue = (values: string): string | undefined => values.split("\n").at(-2);

/** The folder that core.hooksPath names, from the project's top, if it lies in the project. */
export async function hooksPathOf(directory: string): Promise<string | undefined> {
  const top = repositoryHolding(directory)?.top;
  const value =
    top &&
    (await git(["config", "--get-all", "core.hooksPath"], { folder: top, timeoutMs: GIT_MS }).then(ownValue, () => ""));
  const folder = top && value && path.resolve(top, value.replace(/^~(?=\/)/, os.homedir()));
  return folder && folder !== directory && isWithin(directory, folder) ? path.relative(directory, folder) : undefined;
}
