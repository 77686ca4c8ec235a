import { spawn } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import readline from "node:readline";
import { requireHost } from "../host/checks.ts";
import { VibeboxError } from "../support/errors.ts";
import { PACKAGE_ROOT } from "../support/files.ts";
import { outputOf, run } from "../support/processes.ts";
import type { Progress } from "./cache.ts";
import { hostMirrors, SUITE, sourceLines } from "./mirror.ts";

export const recipeFile = (name: string): string => path.join(PACKAGE_ROOT, "provisioning/image", name);

const STEPS: [RegExp, string][] = [
  [/^I: running apt-get update/, "reading the package index"],
  [/^I: downloading packages/, "downloading packages"],
  [/^I: extracting archives/, "unpacking"],
  [/^I: installing essential/, "installing the base system"],
  [/^I: installing remaining/, "installing packages"],
  [/^I: running --customize-hook/, "configuring"],
];

/** The host's way to its mirror: proxies, and leniency about a snapshot's dates. Never about signatures. */
async function hostAptOptions(): Promise<string[]> {
  const settings = await run("image_failed", "apt-config", ["dump"]).catch(() => "");
  return settings
    .split("\n")
    .filter((line) => /^Acquire::(Check-Valid-Until|Check-Date|https?::Proxy(::\S+)?) /i.test(line));
}

/** Makes a Debian tree from the signed archive, without root, as a tar file. */
export async function mmdebstrap(
  tarFile: string,
  options: string[],
  env: NodeJS.ProcessEnv,
  progress: Progress,
): Promise<void> {
  await requireHost("build");
  const mirrors = hostMirrors();
  const aptOptions = ['Acquire::Retries "3"', ...(await hostAptOptions())].map((option) => `--aptopt=${option}`);
  const command = [
    "mmdebstrap",
    "--mode=unshare",
    "--format=tar",
    ...aptOptions,
    ...options,
    SUITE,
    "-",
    ...sourceLines(mirrors),
  ];
  const output = fs.openSync(tarFile, "wx");
  const child = spawn("setpriv", ["--pdeathsig", "TERM", "sh", recipeFile("tethered.sh"), ...command], {
    cwd: "/",
    detached: true,
    stdio: ["ignore", output, "pipe"],
    // The build runs under other ids, which cannot enter a private folder, and /tmp may be small.
    env: { ...process.env, TMPDIR: "/var/tmp", LC_ALL: "C.UTF-8", ...env },
  });
  fs.closeSync(output);
  if (child.stderr) {
    readline.createInterface(child.stderr).on("line", (line) => {
      const step = STEPS.find(([pattern]) => pattern.test(line));
      if (step) progress(step[1]);
    });
  }
  await outputOf(child, "image_failed", "mmdebstrap").catch((error: unknown) => {
    if (!(error instanceof VibeboxError) || error.code !== "image_failed") throw error;
    const hint = "Check the network, or name another mirror in VIBEBOX_DEBIAN_MIRROR.";
    throw new VibeboxError(
      "image_failed",
      `could not build from ${mirrors.main ?? "Debian's archive"}: ${error.message}`,
      hint,
      error.details,
    );
  });
}
