// virtiofsd, which serves the plain shares: the shared tools, and the bootstrap VM's output folder.
import type { ChildProcess } from "node:child_process";
import path from "node:path";
import { procOptions, spawnJailed } from "../../host/jail.ts";
import { entryAt, makePrivateFolder, removeTree } from "../../support/files.ts";
import { pause } from "../../support/time.ts";
import type { PlainShare } from "../driver.ts";

const POLL_MS = 2;

// Root in the jail is the host's user. Every file that the guest creates belongs to the host's user, and that user's
// files appear in the guest as the guest user's (id 1000).
const OWNERSHIP = ["uid", "gid"].flatMap((id) => [
  `--translate-${id}=squash-guest:0:0:4294967295`,
  `--translate-${id}=host:0:1000:1`,
]);

const DAEMON = [
  ...["/usr/libexec/virtiofsd", "--socket-path=/socket/socket", "--shared-dir=/view", "--sandbox=chroot"],
  ...["--log-level=error", "--inode-file-handles=never", "--no-announce-submounts", "--modcaps=-mknod:-setfcap"],
  ...OWNERSHIP,
  // After a resume, a file that the host replaced gives the guest an error, and never another file's bytes.
  ...["--migration-on-error=guest-error", "--migration-verify-handles"],
];

/** `listening` resolves once the daemon has made `socket` in `socketFolder`, or has ended. */
export function serveShare(
  runtime: string,
  socketFolder: string,
  { source, writable }: Pick<PlainShare, "source" | "writable">,
): { child: ChildProcess; listening: Promise<void> } {
  removeTree(socketFolder);
  const child = spawnJailed({
    runtime,
    options: [
      ...["--uid", "0", "--gid", "0", "--cap-add", "ALL", ...procOptions()],
      ...["--bind", makePrivateFolder(socketFolder), "/socket", writable ? "--bind" : "--ro-bind", source, "/view"],
    ],
    // A path in the tools folder never changes its contents, so the guest may cache everything.
    command: [...DAEMON, ...(writable ? ["--cache=never", "--allow-mmap"] : ["--cache=always", "--readonly"])],
  });
  child.stdout?.resume();
  const listening = async (): Promise<void> => {
    const isRunning = (): boolean => child.exitCode === null && child.signalCode === null;
    while (isRunning() && !entryAt(path.join(socketFolder, "socket"))) await pause(POLL_MS);
  };
  return { child, listening: listening() };
}
