// Finds the paths that must be hidden or read-only although their names do not show it: those that the plan names, and
// whatever a hidden symlink or a `.git` file leads to, and the other names that links give to a protected file.
import path from "node:path";
import { mountedShares, type Plan } from "../config/plan.ts";
import type { Alias } from "../policy/aliases.ts";
import { hideMatcher, literalPath, underHidden } from "../policy/hide.ts";
import type { PathKinds } from "../policy/kinds.ts";
import { CONFIG_NAME, isSearched, MARKER, type PathPolicy, pathPolicy } from "../policy/paths.ts";
import { isStricter, type LinkRule, type ProtectedPaths, SharePolicy } from "../policy/shares.ts";
import { repositoryAt } from "../project/repositories.ts";
import { knownId } from "../store/identity.ts";
import { unlessUnreachable, VibeboxError } from "../support/errors.ts";
import { identityOf, lastingIdentity } from "../support/file-identity.ts";
import { baseName, isWithin, parentOf } from "../support/paths.ts";
import { ignoresCase } from "../tree/case.ts";
import { resolveLinks } from "../tree/links.ts";
import { itemAt } from "../tree/overlay.ts";
import { makeReadable, restoreModes } from "../tree/permissions.ts";
import { tryLstat, walk } from "../tree/scan.ts";
import { KindFinder } from "./kind-finder.ts";
import { type LinkRecord, readLinkRecord } from "./link-record.ts";
import { isGuestRepository } from "./share-record.ts";
import { Symlinks, stillHidesFile } from "./symlinks.ts";

const nothing = (): Required<ProtectedPaths> => ({ hidden: [], readOnly: [], files: [], aliases: [] });

export class ProtectedPathFinder {
  readonly matchesHide: (relative: string) => boolean;
  readonly kindFinder: KindFinder;
  private readonly plan: Plan;
  private readonly ignoresCase: boolean;
  private readonly isGuestRepository: (file: string) => boolean;
  private readonly earlier: LinkRecord;
  private readonly known = { hidden: new Set<string>(), readOnly: new Set<string>() };
  private readonly files = new Map<string, LinkRule>();
  /** Relative to the project's root. */
  private readonly hiddenFolders = new Set<string>();
  private readonly aliases: Alias[] = [];
  private readonly symlinks: Symlinks;
  /** Whether any of `files` has several names. */
  private hasLinkedFile = false;
  private fresh = nothing();

  constructor(plan: Plan, isGuests: (repository: string) => boolean, earlier: LinkRecord) {
    this.plan = plan;
    this.isGuestRepository = isGuests;
    this.ignoresCase = ignoresCase(plan.project.directory);
    this.matchesHide = hideMatcher(plan.hide, this.ignoresCase);
    this.symlinks = new Symlinks(plan.shares.map(({ host }) => host));
    this.earlier = earlier;
    this.kindFinder = new KindFinder(plan, this.ignoresCase, {
      isGuestRepository: isGuests,
      found: (file, kind) => this.addFile(file, kind === "held" ? kind : "hidden"),
    });
  }

  /** Adds the paths that the plan names literally. */
  addPlanned(): void {
    const { guarded, hide, project } = this.plan;
    const root = project.directory;
    for (const folder of guarded.hidden) this.protect("hidden", folder);
    for (const folder of guarded.readOnly) this.protect("readOnly", folder);
    for (const name of [MARKER, ...hide.map(literalPath)]) this.protect("hidden", path.join(root, name));
    for (const file of [project.configPath, path.join(root, CONFIG_NAME)]) this.protect("readOnly", file);
    const isHidden = (file: string): boolean => isWithin(root, file) && this.matchesHide(path.relative(root, file));
    if (hide.length) this.addAliases(this.earlier.aliases.filter((alias) => stillHidesFile(alias, isHidden)));
    for (const file of this.earlier.files) this.addIdentity(`${itemAt(root)?.stats.dev}-${file}`, "hidden-for-good");
    for (const { host } of mountedShares(this.plan)) {
      if (isWithin(root, host) && underHidden(this.matchesHide, path.relative(root, host)))
        throw new VibeboxError("config_invalid", `${host} is both mounted and in box.hide`, "Remove one of the two.");
    }
  }

  /** If the path's name hides it, adds whatever the path leads to. Returns whether to look inside the path. */
  consider(relative: string, isLink: boolean): boolean {
    const [name, file] = [baseName(relative), path.join(this.plan.project.directory, relative)];
    const isRepository = name === ".git" && !this.isGuestRepository(file);
    if (this.isInHiddenFolder(relative) || this.known.hidden.has(file) || this.matchesHide(relative)) {
      this.addFile(file, "hidden");
      if (!isRepository && isLink && this.matchesHide(relative)) this.protect("hidden", file);
      // Its files may have other names.
      if (tryLstat(file)?.isDirectory() && isSearched(name)) this.hiddenFolders.add(relative);
      if (!isRepository) return this.hiddenFolders.has(relative);
    }
    if (this.known.readOnly.has(file)) this.addFile(file, "read-only");
    this.kindFinder.consider(relative, isLink);
    if (!isRepository && name !== MARKER) {
      if (isLink && this.plan.hide.length) this.addAliases(this.symlinks.add(file));
      return (
        isSearched(name) && !(name === "venv" && this.kindFinder.diskFolders.has(relative) && !this.plan.hide.length)
      );
    }
    if (tryLstat(file)?.isSymbolicLink()) this.protect("hidden", file);
    // A ".git" file may point to a git folder with another name.
    const repository = isRepository ? repositoryAt(path.dirname(file)) : undefined;
    for (const folder of repository ? [repository.commonFolder, repository.gitFolder] : [])
      if (folder !== file) this.protect("hidden", folder);
    return false;
  }

  /** The path's folder must have been considered. */
  isInHiddenFolder(relative: string): boolean {
    return this.hiddenFolders.has(parentOf(relative));
  }

  /** For the symlinks and folders that the guest has just put in place, which the watcher has yet to find. */
  considerPlaced(files: string[]): void {
    const root = this.plan.project.directory;
    for (const file of files) {
      const isTracked = isWithin(root, file) && path.relative(root, path.dirname(file)).split("/").every(isSearched);
      this.addAliases(isTracked ? this.symlinks.add(file) : this.symlinks.changed(file));
    }
  }

  /**
   * A folder that the user cannot read may contain a hidden symlink whose target is outside it. Makes those folders
   * readable for a moment, to find such targets.
   */
  async searchUnreadable(folders: string[]): Promise<void> {
    const root = this.plan.project.directory;
    const modes = await makeReadable(root, folders);
    try {
      if (modes.size) await this.search(() => {});
    } finally {
      restoreModes(root, modes);
    }
  }

  all(): Required<ProtectedPaths> {
    return {
      hidden: [...this.known.hidden],
      readOnly: [...this.known.readOnly],
      files: [...this.files],
      aliases: this.aliases,
    };
  }

  linkRecord(): LinkRecord {
    const files = [...this.files].flatMap(([identity, rule]) =>
      rule === "hidden-for-good" ? lastingIdentity(identity) : [],
    );
    return { aliases: this.aliases, files };
  }

  /** The paths that were added since the last call. */
  takeNew(): Required<ProtectedPaths> {
    const { fresh } = this;
    this.fresh = nothing();
    return fresh;
  }

  private async search(unreadable: (folder: string) => void): Promise<void> {
    this.addPlanned();
    await walk(this.plan.project.directory, {
      found: (relative, _isFolder, isLink) => this.consider(relative, isLink),
      unreadable,
    });
  }

  /** Each symlink on the way is made read-only, so that the guest cannot redirect the path before the next start. */
  private protect(kind: "hidden" | "readOnly", file: string): void {
    const { links, end } = resolveLinks(file);
    for (const link of links) this.add("readOnly", link);
    this.add(kind, end);
    this.addFile(end, kind === "hidden" ? kind : "read-only");
  }

  private addFile(file: string, rule: LinkRule): void {
    const stats = unlessUnreachable(() => itemAt(file))?.stats;
    if (!stats?.isFile()) return;
    this.hasLinkedFile ||= stats.nlink > 1n && rule !== "held";
    this.addIdentity(identityOf(stats), rule === "hidden" && stats.nlink > 1n ? "hidden-for-good" : rule);
  }

  private addIdentity(identity: string, rule: LinkRule): void {
    this.hasLinkedFile ||= rule === "hidden-for-good";
    if (!isStricter(rule, this.files.get(identity))) return;
    this.files.set(identity, rule);
    this.fresh.files.push([identity, rule]);
  }

  private addAliases(aliases: Alias[]): void {
    this.aliases.push(...aliases);
    this.fresh.aliases.push(...aliases);
  }

  /** Adds each path in the project that a link makes protected. The file server needs no such list. */
  private async addOtherNames(): Promise<void> {
    const { project, hide } = this.plan;
    if (!this.hasLinkedFile && !this.aliases.length) return;
    const policy = new SharePolicy({ project: project.directory, hide, ignoresCase: this.ignoresCase });
    policy.protect(this.all());
    const found = (relative: string, isFolder: boolean): boolean => {
      const file = path.join(project.directory, relative);
      const stats = this.hasLinkedFile && !isFolder ? unlessUnreachable(() => itemAt(file))?.stats : undefined;
      const isSecret = this.kindFinder.kinds.secretFormatOf(relative) !== undefined;
      const byLink = stats && !isSecret ? policy.ruleForLinks(identityOf(stats), () => stats.nlink > 1n) : undefined;
      const rule = policy.ruleFor(file) === "hidden" ? "hidden" : byLink;
      if (rule) this.add(rule === "hidden" ? rule : "readOnly", file);
      return !rule && baseName(relative) !== ".git";
    };
    await walk(project.directory, { found, unreadable: () => {} });
  }

  private add(kind: "hidden" | "readOnly", file: string): void {
    if (!this.known[kind].has(file)) this.fresh[kind].push(file);
    this.known[kind].add(file);
  }

  /** The path policy that a sandbox would get now, for operations that run on the host for that sandbox. */
  static async policyOf(plan: Plan): Promise<PathPolicy & { kinds: PathKinds }> {
    const root = plan.project.directory;
    const id = knownId(root);
    const finder = new ProtectedPathFinder(
      plan,
      (file) => id !== undefined && isGuestRepository(id, file),
      readLinkRecord(id),
    );
    const { kindFinder } = finder;
    const unreadable: string[] = [];
    await kindFinder.askGit();
    await finder.search((folder) => unreadable.push(folder));
    await finder.searchUnreadable(unreadable);
    if (kindFinder.isOutdated()) await kindFinder.askGit();
    kindFinder.takeChanged();
    await finder.addOtherNames();
    const inProject = (files: string[]): string[] =>
      files.flatMap((file) => (file !== root && isWithin(root, file) ? path.relative(root, file) : []));
    const { hidden, readOnly } = finder.all();
    const { kinds } = kindFinder;
    const isHeldFile = (relative: string): boolean => {
      const stats = unlessUnreachable(() => itemAt(path.join(root, relative)))?.stats;
      return stats !== undefined && finder.files.get(identityOf(stats)) === "held";
    };
    const policy = pathPolicy({
      matchesHide: finder.matchesHide,
      ignoresCase: finder.ignoresCase,
      hidden: inProject(hidden),
      readOnly: inProject(readOnly),
      isSecret: (relative) => kinds.secretFormatOf(relative) !== undefined,
      isHeld: (relative, type) => kinds.kindOf(relative, type) === "held" || isHeldFile(relative),
    });
    return { ...policy, kinds };
  }
}
