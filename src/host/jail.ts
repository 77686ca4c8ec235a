// Runs programs in a jail: a bubblewrap container that sees only the runtime (see image/recipes.ts) and chosen files.
import { type ChildProcess, spawn } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import type { Writable } from "node:stream";
import { joinFields } from "../support/bytes.ts";
import type { ErrorCode } from "../support/errors.ts";
import { outputOf } from "../support/processes.ts";

/** Where AppArmor restricts the system's bubblewrap, provisioning/host/setup.sh makes this copy, with a profile. */
export const OWN_BUBBLEWRAP = "/usr/local/libexec/vibebox/bwrap";

export const bubblewrap = (): string => (fs.existsSync(OWN_BUBBLEWRAP) ? OWN_BUBBLEWRAP : "bwrap");

/**
 * A container's /proc has parts masked, and the kernel then refuses to mount a new one. So a pod's jails get the pod's own.
 * It lists the pod's processes, whose memory, files and variables are closed to a jail's user namespace.
 */
export const procOptions = (): string[] =>
  process.env.VIBEBOX_IN_POD ? ["--ro-bind", "/proc", "/proc"] : ["--proc", "/proc"];

export interface Jail {
  runtime: string;
  /** More bubblewrap options: the files that this program needs. */
  options: string[];
  command: string[];
  stdin?: "pipe";
  /** Descriptors from 3 on. */
  descriptors?: ("pipe" | "ipc" | number)[];
}

/**
 * Starts a program with no network and no files but those in `options`. The program dies with this process. It runs in
 * a new session, so it has no terminal to inject input into, and has a process group for `killGroup`.
 */
export function spawnInBubblewrap({ options, command, stdin, descriptors = [] }: Omit<Jail, "runtime">): ChildProcess {
  const optionsFd = 3 + descriptors.length;
  const child = spawn(bubblewrap(), ["--args", String(optionsFd), "--", ...command], {
    cwd: "/",
    detached: true,
    env: { PATH: process.env.PATH },
    stdio: [stdin ?? "ignore", "pipe", "pipe", ...descriptors, "pipe"],
  });
  const common = ["--unshare-all", "--unshare-user", "--die-with-parent", "--as-pid-1", "--cap-drop", "ALL"];
  // Through a pipe, paths keep their exact bytes and have no length limit.
  (child.stdio[optionsFd] as Writable | undefined)?.on("error", () => {}).end(joinFields([...common, ...options]));
  return child;
}

/** Starts a program from the runtime. */
export function spawnJailed({ runtime, options, ...rest }: Jail): ChildProcess {
  const usrLinks = ["bin", "sbin", "lib", "lib64"].flatMap((name) => ["--symlink", `usr/${name}`, `/${name}`]);
  const system = [
    ...["--setenv", "PATH", "/usr/bin:/usr/sbin", "--setenv", "LC_ALL", "C.UTF-8"],
    ...["--ro-bind", path.join(runtime, "usr"), "/usr", "--ro-bind", path.join(runtime, "etc"), "/etc", ...usrLinks],
    ...["--dev-bind", "/dev/null", "/dev/null", "--dev-bind", "/dev/urandom", "/dev/urandom", "--dir", "/tmp"],
  ];
  return spawnInBubblewrap({ ...rest, options: [...system, ...options] });
}

export const runJailed = (code: ErrorCode, jail: Jail): Promise<string> =>
  outputOf(spawnJailed(jail), code, jail.command[0] ?? "bwrap");
