// Downloads Debian packages and extracts them, without dpkg. None of their scripts runs.
import path from "node:path";
import { gunzipSync } from "node:zlib";
import { Parser, type ReadEntry } from "tar";
import { getBytes } from "../cache/download.ts";
import { VibeboxError } from "../support/errors.ts";
import { type Package, unxz, verifyChecksum } from "./debian-index.ts";

const PARALLEL_DOWNLOADS = 4;

/** The tar file of a package's contents. */
function contentsOf(deb: Buffer, name: string): Buffer | Promise<Buffer> {
  for (let at = 8; at + 60 <= deb.length; ) {
    const member = deb.toString("latin1", at, at + 16).replace(/\/? *$/, "");
    const size = Number(deb.toString("latin1", at + 48, at + 58));
    const bytes = deb.subarray(at + 60, at + 60 + size);
    if (member === "data.tar.xz") return unxz(bytes);
    if (member === "data.tar.gz") return gunzipSync(bytes);
    if (member === "data.tar") return bytes;
    at += 60 + size + (size % 2);
  }
  throw new VibeboxError(
    "image_failed",
    `the package ${name} uses a compression that vibebox cannot read`,
    "On Linux, install mmdebstrap, which can read it. `vibebox doctor` shows the command.",
  );
}

/** Each package's contents in turn, while the next few download. */
export async function* openPackages(
  packages: readonly Package[],
  progress: (step: string) => void,
): AsyncGenerator<Buffer> {
  const downloads: (Promise<Buffer> | undefined)[] = [];
  for (const [at, { name, url, sha256 }] of packages.entries()) {
    for (const next of packages.slice(downloads.length, at + PARALLEL_DOWNLOADS)) {
      // Retry once, whatever the cause. The second failure is reported.
      const download = getBytes(next.url).catch(() => getBytes(next.url));
      // Only marks the promise as handled: it is awaited when its package's turn comes.
      download.catch(() => {});
      downloads.push(download);
    }
    if (at % 50 === 0) progress(`downloading packages (${at} of ${packages.length})`);
    const deb = verifyChecksum(await (downloads[at] as Promise<Buffer>), sha256, url);
    downloads[at] = undefined;
    yield contentsOf(deb, name);
  }
}

/** Each member of a package's tar file, named without the leading "./". */
export function entriesOf(tarFile: Buffer): { name: string; entry: ReadEntry; content: Buffer[] }[] {
  const found: ReturnType<typeof entriesOf> = [];
  const onReadEntry = (entry: ReadEntry): void => {
    const content: Buffer[] = [];
    found.push({ name: path.posix.resolve("/", entry.path).slice(1), entry, content });
    entry.on("data", (chunk: Buffer) => content.push(chunk));
  };
  new Parser({ onReadEntry, strict: true }).end(tarFile);
  return found;
}
