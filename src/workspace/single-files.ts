// On Linux, a file that is shared by itself is mounted into the file server's jail, and that mount stays with the old file
// when the host saves a new one over it. The jail must not see the folder around it. So this sends each new file in.
import fs from "node:fs";
import path from "node:path";
import type { Root } from "../files/messages.ts";
import { sendDescriptor, socketPair } from "../host/helper.ts";
import { EVENTS, Inotify } from "../host/inotify.ts";
import { openWithoutSymlinks } from "../support/confined.ts";
import { tolerating, UNREACHABLE, unlessUnreachable } from "../support/errors.ts";
import { identityOf } from "../support/file-identity.ts";
import { itemAt } from "../tree/overlay.ts";

function identityOfFile(file: string): string | undefined {
  const stats = unlessUnreachable(() => itemAt(file))?.stats;
  return stats?.isFile() ? identityOf(stats) : undefined;
}

export class SingleFiles {
  /** The server's end of the socket that carries the descriptors. */
  readonly serverSocket: number;
  private readonly socket: number;
  /** The identity of the file that the server has for each. */
  private readonly shown = new Map<Root, string>();
  private readonly inotify: Inotify<Root>;
  private onSent: ((view: string) => void) | undefined;

  /** Call before the jail is made. */
  constructor(roots: Root[]) {
    [this.socket, this.serverSocket] = socketPair();
    for (const root of roots) {
      const identity = identityOfFile(root.source);
      if (identity) this.shown.set(root, identity);
    }
    this.inotify = new Inotify(EVENTS.created | EVENTS.movedTo, {
      event: ({ source }, name) => name === path.basename(source) && this.check(),
      overflowed: () => this.check(),
    });
  }

  /** `onSent` must have the server receive one descriptor. */
  start(onSent: (view: string) => void): void {
    this.onSent = onSent;
    // Without a watch, a new file still shows before the next command or input.
    for (const root of this.shown.keys())
      tolerating([...UNREACHABLE, "ENOSPC", "EMFILE"], () => this.inotify.add(root, path.dirname(root.source)));
    this.check();
  }

  /** Sends each file that has been replaced. */
  check(): void {
    const { onSent } = this;
    for (const [root, shown] of onSent ? this.shown : []) {
      const identity = identityOfFile(root.source);
      if (!identity || identity === shown) continue;
      // After any of these failures, the next check tries again.
      tolerating([...UNREACHABLE, "busy", "EAGAIN", "EPIPE", "ECONNRESET"], () => {
        openWithoutSymlinks(root.source, "file", (_name, fd) => sendDescriptor(this.socket, fd));
        this.shown.set(root, identity);
        onSent?.(root.view);
      });
    }
  }

  close(): void {
    this.onSent = undefined;
    this.inotify.close();
    for (const fd of [this.socket, this.serverSocket]) fs.closeSync(fd);
  }
}
