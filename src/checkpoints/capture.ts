// Stores a folder as it is now, reading only the files that changed since the last time.
import { createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { readRecordIfWhole, writeRecord } from "../store/records.ts";
import { readLink, withExact } from "../support/confined.ts";
import { errorCode } from "../support/errors.ts";
import { blobId, FOLDER, kindOf, LINK, type Objects, type Snapshot } from "./objects.ts";
import { type Found, MAX_FILE_BYTES, scan } from "./scan.ts";

type Known = [path: string, state: string, blob: string];

function contentOf(root: string, found: Found): Buffer {
  const file = path.join(root, found.path);
  if ((found.mode & 0o170000) === LINK) return readLink(file);
  return withExact(file, "file", (_name, fd) => {
    if (fs.fstatSync(fd).size > MAX_FILE_BYTES) throw new Error("it has grown");
    return fs.readFileSync(fd);
  });
}

/** `name` keeps one folder's memory apart from another's. The commit stays under refs/captured/NAME. */
export async function capture(objects: Objects, root: string, name: string): Promise<string> {
  const { found, leftOut } = scan(root);
  const [summaryFile, knownFile] = ["summary", "files"].map((part) =>
    path.join(objects.options.folder, "captured", `${name}.${part}.json`),
  ) as [string, string];
  const text =
    found.map(({ path, mode, state }) => `${path}\0${mode} ${state}`).join("\0") + JSON.stringify([...leftOut]);
  const digest = found.every(({ state }) => state) ? createHash("sha1").update(text, "utf16le").digest("hex") : "";
  const summary = readRecordIfWhole<{ digest: string; commit: string }>(summaryFile, {
    digest: "string",
    commit: "string",
  });
  if (digest && summary?.digest === digest) return summary.commit;

  const before = new Map(
    readRecordIfWhole<{ files: Known[] }>(knownFile, { files: "object" })?.files.map((known) => [known[0], known]),
  );
  const snapshot: Snapshot = { entries: new Map(), leftOut };
  const files: Known[] = [];
  function* changedBlobs(): Generator<Buffer> {
    for (const entry of found) {
      const [, state, oldBlob = ""] = before.get(entry.path) ?? [];
      const mode = kindOf({ ...entry, blob: "" }) === LINK ? LINK : entry.mode;
      let blob = (mode & 0o170000) === FOLDER ? "" : state && state === entry.state ? oldBlob : undefined;
      if (blob === undefined) {
        let bytes: Buffer;
        try {
          bytes = contentOf(root, entry);
        } catch (error) {
          if (errorCode(error) !== "ENOENT") leftOut.set(entry.path, "unreadable");
          continue;
        }
        blob = blobId(bytes);
        if (blob !== oldBlob) yield bytes;
      }
      snapshot.entries.set(entry.path, { mode, blob });
      if (blob) files.push([entry.path, entry.state, blob]);
    }
  }
  const commit = await objects.write(snapshot, changedBlobs());
  // What is remembered must never name a blob that the ref no longer keeps.
  for (const file of [summaryFile, knownFile]) fs.rmSync(file, { force: true });
  await objects.git(["update-ref", `refs/captured/${name}`, commit]);
  writeRecord(knownFile, { files });
  writeRecord(summaryFile, { digest, commit });
  return commit;
}

export async function forgetCapture(objects: Objects, name: string): Promise<void> {
  for (const part of ["summary", "files"])
    fs.rmSync(path.join(objects.options.folder, "captured", `${name}.${part}.json`), { force: true });
  await objects.git(["update-ref", "-d", `refs/captured/${name}`]);
}
