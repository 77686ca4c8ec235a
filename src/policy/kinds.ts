// What the guest gets for each path of the project that is not hidden. Paths are relative to the project's root. No I/O.
import { baseName, childOf, parentOf, parentsOf, selfAndParents } from "../support/paths.ts";
import { hideMatcher, underHidden } from "./hide.ts";
import { DEPENDENCY_FOLDERS, type EntryType, isGitName } from "./paths.ts";
import { isRunByName, leadsToRunByName } from "./run-by-host.ts";
import { type SecretFormat, secretFormatOf } from "./secret-files.ts";
import { foldName } from "./spelling.ts";

/** The guest's changes to a shared path go to the host. Those to a held or a local path go to the overlay. */
export type PathKind = "shared" | "held" | "local";

export interface KindRules {
  /** The entries of `box.show`, `box.writable` and `box.local`. */
  show: string[];
  writable: string[];
  local: string[];
  /** False in a copy. The host's tools do not run there, and its changes are held when it is applied. */
  holdsChanges: boolean;
}

/** What the host's git and symlinks say about the project's paths. */
export interface KindFacts {
  /** The paths that git's config names, and the targets of symlinks at held paths. */
  runByHost: string[];
  /** The tracked files that have a secret file's name, and the dependency folders that contain a tracked file. */
  tracked: string[];
  /** The targets of symlinks that have a secret file's name. */
  secretTargets: [relative: string, SecretFormat][];
}

export const NO_FACTS: KindFacts = { runByHost: [], tracked: [], secretTargets: [] };

export interface Presence {
  isOnHost(relative: string): boolean;
  isInOverlay(relative: string): boolean;
}

/** These are small and many, so they stay in the overlay. Any other local folder is mounted from the guest's disk. */
const SMALL_CACHES = new Set(["__pycache__", ".mypy_cache", ".pytest_cache", ".ruff_cache", ".direnv"]);
/** This name is also used for source code. */
const VENV = "venv";
const PYTHON_PROJECT_FILES = ["pyproject.toml", "requirements.txt", "setup.py", "setup.cfg", "Pipfile"];

export const DISK_FOLDER_NAMES = [...DEPENDENCY_FOLDERS, VENV].filter((name) => !SMALL_CACHES.has(name));

/** What git obeys in a folder that has a HEAD file. */
const REPOSITORY_SETTINGS = new Set(["config", "config.worktree", "commondir", "hooks"]);

export class PathKinds {
  private readonly rules: KindRules;
  private readonly ignoresCase: boolean;
  private readonly presence: Presence;
  private readonly matches: Record<"show" | "writable" | "local", (relative: string) => boolean>;
  private runByHost = new Set<string>();
  /** The folders above those. */
  private leadingToRun = new Set<string>();
  private tracked = new Set<string>();
  private trackedNames = new Set<string>();
  private secretTargets = new Map<string, SecretFormat>();
  /** The file server asks about one path many times in a row. An answer that depended on the disk is not kept. */
  private lastKind: { relative: string; type: EntryType; kind: PathKind } | undefined;
  private lastFormat: { relative: string; format: SecretFormat | undefined } | undefined;
  private diskQuestions = 0;

  constructor(rules: KindRules, ignoresCase: boolean, presence: Presence) {
    this.rules = rules;
    this.ignoresCase = ignoresCase;
    const counted =
      (ask: (relative: string) => boolean) =>
      (relative: string): boolean => {
        this.diskQuestions++;
        return ask(relative);
      };
    this.presence = { isOnHost: counted(presence.isOnHost), isInOverlay: counted(presence.isInOverlay) };
    const matcher = (entries: string[]): ((relative: string) => boolean) => hideMatcher(entries, ignoresCase);
    this.matches = {
      show: matcher(rules.show.filter((entry) => !entry.startsWith("~/"))),
      writable: matcher(rules.writable),
      local: matcher(rules.local.map((entry) => `/${entry}`)),
    };
  }

  setFacts({ runByHost, tracked, secretTargets }: KindFacts): void {
    this.lastKind = undefined;
    this.lastFormat = undefined;
    this.runByHost = new Set(runByHost.map(foldName));
    this.leadingToRun = new Set([...this.runByHost].flatMap(parentsOf));
    this.tracked = new Set(tracked.map((relative) => this.fold(relative)));
    this.trackedNames = new Set([...this.tracked].map(baseName));
    this.secretTargets = new Map(secretTargets.map(([relative, format]) => [this.fold(relative), format]));
  }

  kindOf(relative: string, type: EntryType): PathKind {
    const { lastKind, diskQuestions } = this;
    if (lastKind?.relative === relative && lastKind.type === type) return lastKind.kind;
    const kind = this.findKind(relative, type);
    if (diskQuestions === this.diskQuestions) this.lastKind = { relative, type, kind };
    return kind;
  }

  /** Whether the path would be held or local without `box.writable`. The overlay may have such a folder from before. */
  isOverlaidByDefault(folder: string): boolean {
    return this.isRun(folder, "folder") || this.localTopOf(folder, "folder") !== undefined;
  }

  /** The outermost local folder that is this path, or contains it. */
  localTopOf(relative: string, type: EntryType): string | undefined {
    let folder = "";
    for (const name of relative.split("/")) {
      folder = childOf(folder, name);
      if (this.matches.local(folder)) return folder;
      if (isGitName(name) || (type !== "folder" && folder.length === relative.length)) break;
      if (this.isDependencyFolder(folder, name) && !this.tracked.has(this.fold(folder)))
        return this.isWritable(relative) ? undefined : folder;
    }
    return undefined;
  }

  /** Whether this folder belongs on the guest's disk. */
  isDiskFolder(folder: string): boolean {
    if (this.localTopOf(folder, "folder") !== folder) return false;
    return this.matches.local(folder) || !SMALL_CACHES.has(this.fold(baseName(folder)));
  }

  /** Set if the host's file at this path is redacted, should it hold a secret. */
  secretFormatOf(relative: string): SecretFormat | undefined {
    if (this.lastFormat?.relative !== relative) this.lastFormat = { relative, format: this.findSecretFormat(relative) };
    return this.lastFormat.format;
  }

  /** Says yes only for a file that would otherwise be redacted, or a folder that would be local. */
  isTracked(relative: string): boolean {
    return this.tracked.size > 0 && this.tracked.has(this.fold(relative));
  }

  /** A quick check before `isTracked`. */
  tracksName(name: string): boolean {
    return this.trackedNames.size > 0 && this.trackedNames.has(this.fold(name));
  }

  private findKind(relative: string, type: EntryType): PathKind {
    if (this.localTopOf(relative, type) !== undefined) return "local";
    return this.rules.holdsChanges && this.isRun(relative, type) && !this.isWritable(relative) ? "held" : "shared";
  }

  private findSecretFormat(relative: string): SecretFormat | undefined {
    const format = secretFormatOf(relative) ?? this.secretTargets.get(this.fold(relative));
    if (!format || this.tracked.has(this.fold(relative)) || underHidden(this.matches.show, relative)) return undefined;
    // Packages ship keys for their own tests and servers.
    const isInPackage = relative.split("/").some((name) => DEPENDENCY_FOLDERS.has(name) || name === "site-packages");
    return isInPackage && format !== "dotenv" ? undefined : format;
  }

  private isWritable(relative: string): boolean {
    return this.rules.writable.length > 0 && underHidden(this.matches.writable, relative);
  }

  private isDependencyFolder(folder: string, name: string): boolean {
    if (this.fold(name) !== VENV) return DEPENDENCY_FOLDERS.has(this.fold(name));
    const { isOnHost } = this.presence;
    if (isOnHost(folder)) return isOnHost(`${folder}/pyvenv.cfg`);
    const parent = parentOf(folder);
    return !parent || PYTHON_PROJECT_FILES.some((file) => isOnHost(`${parent}/${file}`));
  }

  private isRun(relative: string, type: EntryType): boolean {
    if (isRunByName(relative) || this.isInRepositoryOrDependency(relative, type)) return true;
    const folded = foldName(relative);
    if (this.runByHost.size && selfAndParents(folded).some((part) => this.runByHost.has(part))) return true;
    if (type === "folder") return false;
    // Shells' plugins run a .env file as a script.
    if (baseName(folded) === ".env" && !this.tracked.has(this.fold(relative))) return true;
    if (type === "file") return false;
    // Through these symlinks, the host would run a shared file, or save a secret in one.
    if (leadsToRunByName(relative) || this.leadingToRun.has(folded) || baseName(folded) === VENV) return true;
    return this.secretFormatOf(relative) !== undefined;
  }

  /** A dependency folder gets here if git tracks a file in it, or if a file or a symlink has its name. */
  private isInRepositoryOrDependency(relative: string, type: EntryType): boolean {
    const { isOnHost, isInOverlay } = this.presence;
    // Git treats any folder with a HEAD file as a repository.
    if (type !== "folder" && this.fold(baseName(relative)) === this.fold("HEAD")) return true;
    let folder = "";
    for (const name of relative.split("/")) {
      const folded = this.fold(name);
      if (DEPENDENCY_FOLDERS.has(folded)) return true;
      if (REPOSITORY_SETTINGS.has(folded) && [isOnHost, isInOverlay].some((has) => has(childOf(folder, "HEAD"))))
        return true;
      folder = childOf(folder, name);
    }
    return false;
  }

  private fold(text: string): string {
    return this.ignoresCase ? foldName(text) : text;
  }
}
