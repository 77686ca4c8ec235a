// Project files that the host's own tools may run. The guest may edit them, so changes are reported.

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
