// Tells the supervisor what the guest has changed in the project.
import fs from "node:fs";
import { DEPENDENCY_FOLDERS } from "../policy/paths.ts";
import { decode } from "../support/bytes.ts";
import { unlessUnreachable } from "../support/errors.ts";
import { lastingIdentity } from "../support/file-identity.ts";
import { isWithin } from "../support/paths.ts";
import { lstat, raw, type Stats } from "./host.ts";
import type { GuestWrite, ServerEvent } from "./messages.ts";
import { ABSENT, inodeKeyOf, signatureOf } from "./signature.ts";

const REPORT_MS = 200;
const MAX_UNREPORTED = 2000;
const MAX_REPOSITORIES = 10_000;
/** The server answers no request while it lists the contents of a moved folder. */
const MAX_MOVED_PATHS = 10_000;
const IN_DEPENDENCY_FOLDER = new RegExp(`(?:^|/)(?:${[...DEPENDENCY_FOLDERS].join("|").replaceAll(".", "\\.")})/`);

export class GuestChanges {
  private readonly project: string;
  private readonly repositories: Set<string>;
  private readonly emit: (event: ServerEvent) => void;
  private unreported: GuestWrite[] = [];
  private hasNewRepository = false;
  private hasOverlayChange = false;
  private timer: NodeJS.Timeout | undefined;

  /** `repositories` is the set that the tree reads. */
  constructor(project: string, repositories: Set<string>, emit: (event: ServerEvent) => void) {
    this.project = project;
    this.repositories = repositories;
    this.emit = emit;
  }

  /** `before` and `after` are undefined where nothing is at the path. */
  changed(source: string, before: Stats | undefined, after: Stats | undefined): void {
    this.add(this.recordedPath(source), signatureOf(before), signatureOf(after));
  }

  /** A file with several names changes under all of them. Call after the change of the path has been reported. */
  changedInode(before: Stats, after: Stats | undefined): void {
    if (after?.ino !== before.ino || before.isDirectory() || (before.nlink < 2n && after.nlink < 2n)) return;
    this.add(inodeKeyOf(signatureOf(before)), signatureOf(before), signatureOf(after));
  }

  /** The supervisor is told only that there was such a change. */
  changedOverlay(): void {
    this.hasOverlayChange = true;
    this.timer ??= setTimeout(() => this.report(), REPORT_MS);
  }

  isRecorded(source: string): boolean {
    return this.recordedPath(source) !== undefined;
  }

  /** A file that the move replaced is reported as removed first. `handle` leads to the new path. */
  moved({ from, to }: { from: string; to: string }, handle: string, before: Stats, after: Stats | undefined): void {
    this.addMove(from, to, signatureOf(before), signatureOf(after));
    if (after?.isDirectory()) this.addMovedContents(from, to, handle);
  }

  createdRepository(identity: string): void {
    this.repositories.add(lastingIdentity(identity));
    if (this.repositories.size > MAX_REPOSITORIES)
      this.repositories.delete(this.repositories.keys().next().value ?? "");
    this.hasNewRepository = true;
    this.timer ??= setTimeout(() => this.report(), REPORT_MS);
  }

  /** On macOS, setting a file's modification time can change its identity. */
  changedIdentity(before: string, after: string): void {
    if (before !== after && this.repositories.delete(lastingIdentity(before))) this.createdRepository(after);
  }

  removed(identity: string): void {
    if (this.repositories.delete(lastingIdentity(identity))) this.hasNewRepository = true;
  }

  report(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.hasNewRepository) this.emit({ type: "guest-repositories", identities: [...this.repositories] });
    if (this.unreported.length || this.hasOverlayChange) this.emit({ type: "guest-changed", writes: this.unreported });
    this.hasNewRepository = false;
    this.hasOverlayChange = false;
    this.unreported = [];
  }

  /** The path in the project, unless the file is outside the project or inside a dependency folder. */
  private recordedPath(source: string): string | undefined {
    if (source === this.project || !isWithin(this.project, source)) return undefined;
    const relative = source.slice(this.project.length + 1);
    return IN_DEPENDENCY_FOLDER.test(relative) ? undefined : relative;
  }

  private add(path: string | undefined, before: string, after: string, movedFrom?: string): void {
    if (path === undefined) return;
    const [last, now] = [this.unreported.at(-1), Date.now()];
    if (last?.path === path && last.after === before && movedFrom === undefined)
      Object.assign(last, { after, endMs: now });
    else this.unreported.push({ path, before, after, startMs: now, endMs: now, movedFrom });
    if (this.unreported.length >= MAX_UNREPORTED) this.report();
    else this.timer ??= setTimeout(() => this.report(), REPORT_MS);
  }

  private addMove(from: string, to: string, before: string, after: string): void {
    this.add(this.recordedPath(from), before, ABSENT);
    this.add(this.recordedPath(to), ABSENT, after, this.recordedPath(from));
  }

  /** The guest has moved everything in a folder, which is now at `handle`. This follows no symlink. */
  private addMovedContents(from: string, to: string, handle: string): void {
    const folders = [""];
    let count = 0;
    for (const folder of folders) {
      if (!this.recordedPath(`${from}${folder}/file`) && !this.recordedPath(`${to}${folder}/file`)) continue;
      const names = unlessUnreachable(() => fs.readdirSync(raw(handle + folder), "buffer").map(decode));
      count += names?.length ?? Infinity;
      if (count > MAX_MOVED_PATHS) return void this.emit({ type: "guest-changed-many" });
      for (const inner of names?.map((name) => `${folder}/${name}`) ?? []) {
        const stats = unlessUnreachable(() => lstat(handle + inner));
        if (stats?.isDirectory()) folders.push(inner);
        this.addMove(from + inner, to + inner, signatureOf(stats), signatureOf(stats));
      }
    }
  }
}
