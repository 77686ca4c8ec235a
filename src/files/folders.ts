// Opens the host's folders for the server, each only once it is known to be the folder that the policy has judged.
import fs from "node:fs";
import { tryOpenFolder } from "../host/helper.ts";
import { descriptorPath, openConfined } from "../support/confined.ts";
import { hasCode } from "../support/errors.ts";
import { identityOf } from "../support/file-identity.ts";
import { Refusal } from "./errno.ts";
import { fstat, withDescriptor } from "./host.ts";

const LINUX = process.platform === "linux";

export interface OpenFolder {
  path: string;
  identity: string;
  fd: number;
  /** A path that leads to this very folder. On macOS it was only checked before the use, and the jail is what holds. */
  handle: string;
}

function descriptorOf(path: string): number {
  const fd = LINUX ? tryOpenFolder(path) : -1;
  if (fd >= 0) return fd;
  try {
    // This also copes with a very long path, and with a kernel older than 5.6.
    return openConfined(path, "folder");
  } catch (error) {
    throw hasCode(error, "ENOENT", "ENOTDIR", "ELOOP") ? new Refusal("ESTALE") : error;
  }
}

function open(path: string, identity: string): OpenFolder {
  const fd = descriptorOf(path);
  try {
    if (identityOf(fstat(fd)) !== identity) throw new Refusal("ESTALE");
    return { path, identity, fd, handle: LINUX ? descriptorPath(fd) : path };
  } catch (error) {
    fs.closeSync(fd);
    throw error;
  }
}

export class Folders {
  private isInRequest = false;
  /** The first folder that the request has used. Most use that one several times, and none can move it. */
  private kept: OpenFolder | undefined;

  duringRequest<T>(answer: () => T): T {
    this.isInRequest = true;
    try {
      return answer();
    } finally {
      if (this.kept) fs.closeSync(this.kept.fd);
      this.kept = undefined;
      this.isInRequest = false;
    }
  }

  /** The folder is open until `use` returns. Fails with ESTALE unless it is at this path and has this identity. */
  use<T>(path: string, identity: string, use: (folder: OpenFolder) => T): T {
    if (this.isInRequest) this.kept ??= open(path, identity);
    if (this.kept?.path === path && this.kept.identity === identity) return use(this.kept);
    const folder = open(path, identity);
    return withDescriptor(folder.fd, () => use(folder));
  }
}
