// The three things that a boot needs from the cache: the host's runtime, the base image and the native helpers.
import fs from "node:fs";
import path from "node:path";
import { namesIn, PACKAGE_ROOT } from "../support/files.ts";
import { run } from "../support/processes.ts";
import { architecture } from "./architecture.ts";
import { ensure, type Progress, type Recipe } from "./cache.ts";
import { runJailed } from "./jail.ts";
import { SUITE } from "./mirror.ts";
import { mmdebstrap, recipeFile } from "./mmdebstrap.ts";

/** The size of the base's file system, and so the least `box.disk_gb`. */
export const BASE_GB = 2;

const untar = (tarFile: string, folder: string, ...rest: string[]): Promise<string> =>
  run("image_failed", "tar", [
    "--extract",
    "--no-same-owner",
    "--no-same-permissions",
    "-f",
    tarFile,
    "-C",
    folder,
    ...rest,
  ]);

/** Debian's QEMU and virtiofsd, with what formats the disk and compiles the helpers. */
export function runtimeRecipe(): Recipe {
  const packages = [
    architecture().qemuPackage,
    "qemu-utils",
    "virtiofsd",
    "e2fsprogs",
    "libarchive13t64",
    "libc-bin",
    "gcc",
    "libc6-dev",
  ];
  return {
    shelf: "images",
    name: "runtime",
    inputs: [SUITE, ...packages],
    async build(folder, scratch, progress) {
      const tarFile = path.join(scratch, "runtime.tar");
      await mmdebstrap(tarFile, ["--variant=extract", `--include=${packages.join(",")}`], {}, (step) =>
        progress(`runtime: ${step}`),
      );
      await untar(
        tarFile,
        folder,
        "--exclude=./usr/share/doc",
        "--exclude=./usr/share/locale",
        "--exclude=./etc/apt",
        "./usr",
        "./etc",
      );
    },
  };
}

/** `runtime` is awaited only for the last step, so the two can be built side by side. */
export function baseRecipe(runtime?: Promise<string>): Recipe {
  const packages = fs.readFileSync(recipeFile("packages"), "utf8").trim().split("\n");
  packages.push(`linux-image-cloud-${architecture().debian}`);
  const script = fs.readFileSync(recipeFile("customize.sh"), "utf8");
  return {
    shelf: "images",
    name: "base",
    inputs: [SUITE, script, ...packages],
    async build(folder, scratch, progress) {
      progress("building the base image: once for all projects, in a few minutes");
      const tarFile = path.join(scratch, "base.tar");
      const options = [
        "--variant=apt",
        `--include=${packages.join(",")}`,
        '--customize-hook=chroot "$1" sh -c "$VIBEBOX_RECIPE"',
      ];
      await mmdebstrap(tarFile, options, { INITRD: "No", VIBEBOX_RECIPE: script }, (step) =>
        progress(`base image: ${step}`),
      );
      progress("base image: writing the disk");
      await untar(tarFile, folder, "--strip-components=3", "./boot/vibebox");
      const format = [
        "mke2fs",
        "-q",
        "-t",
        "ext4",
        "-m",
        "1",
        "-i",
        "8192",
        "-J",
        "size=64",
        "-E",
        "assume_storage_prezeroed=1",
      ];
      await runJailed("image_failed", {
        runtime: await (runtime ?? ensure(runtimeRecipe(), progress)),
        options: ["--ro-bind", tarFile, "/base.tar", "--bind", folder, "/out"],
        command: [...format, "-d", "/base.tar", "/out/base.raw", `${BASE_GB}G`],
      });
      for (const name of namesIn(folder)) fs.chmodSync(path.join(folder, name), 0o400);
    },
  };
}

/** The guest's first process and the keeper of the masks, compiled by the runtime so that the host needs no compiler. */
export function helpersRecipe(runtime: Promise<string>): Recipe {
  const native = path.join(PACKAGE_ROOT, "native");
  const files = (part: string): string[] =>
    namesIn(path.join(native, part))
      .sort()
      .map((name) => `${part}/${name}`);
  return {
    shelf: "images",
    name: "helpers",
    inputs: [...files("guest"), ...files("view")].map((file) => fs.readFileSync(path.join(native, file), "utf8")),
    async build(folder) {
      const compile = async (part: string, ...flags: string[]): Promise<string> =>
        runJailed("image_failed", {
          runtime: await runtime,
          options: ["--ro-bind", native, "/native", "--bind", folder, "/out", "--chdir", "/native"],
          command: ["gcc", "-O2", "-s", ...flags, ...files(part).filter((file) => file.endsWith(".c"))],
        });
      await Promise.all([compile("guest", "-static", "-o", "/out/init"), compile("view", "-o", "/out/keeper")]);
    },
  };
}

export interface Images {
  runtime: string;
  helpers: string;
  /** Left out for an instance that has its own. */
  base?: string;
}

export async function ensureImages(wanted: { base: boolean; refresh?: boolean }, progress: Progress): Promise<Images> {
  const building = ensure(runtimeRecipe(), progress, wanted.refresh);
  const all = [
    building,
    ensure(helpersRecipe(building), progress),
    wanted.base ? ensure(baseRecipe(building), progress, wanted.refresh) : undefined,
  ] as const;
  // Each build cleans up after itself before a failure is reported.
  await Promise.allSettled(all);
  const [runtime, helpers, base] = await Promise.all(all);
  return { runtime, helpers, base };
}
