import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { gunzipSync } from "node:zlib";
import { expect, it } from "vitest";
import { writeOciArchive } from "../../src/image/oci.ts";
import { folderWith } from "../support/unit.ts";

it("lists the image's name, config and layers, in order, where `docker load` looks for them", async () => {
  const file = path.join(folderWith(), "image.tar");
  const layers = ["lower", "upper"].map((name) => [{ path: name, content: Buffer.from(name) }]);
  await writeOciArchive({ name: "runner:1", architecture: "arm64", config: {}, layers }, file);
  const member = (name) => execFileSync("tar", ["-xOf", file, name]);
  const digestOf = (name) =>
    `sha256:${createHash("sha256")
      .update(gunzipSync(member(name)))
      .digest("hex")}`;

  const [{ Config, RepoTags, Layers }] = JSON.parse(member("manifest.json"));
  expect(RepoTags).toEqual(["runner:1"]);
  expect(Layers).toHaveLength(2);
  expect(JSON.parse(member(Config)).rootfs.diff_ids).toEqual(Layers.map(digestOf));
});

it("writes each folder once in a layer, since Docker refuses a repeated path", async () => {
  const file = path.join(folderWith(), "image.tar");
  const layer = ["usr", "etc", "usr", "usr/"].map((name) => ({ path: name, type: "Directory" }));
  await writeOciArchive({ name: "runner:1", architecture: "arm64", config: {}, layers: [layer] }, file);
  const [{ Layers }] = JSON.parse(execFileSync("tar", ["-xOf", file, "manifest.json"]));
  const input = execFileSync("tar", ["-xOf", file, Layers[0]]);
  expect(execFileSync("tar", ["-tzf", "-"], { input, encoding: "utf8" })).toBe("usr\netc\n");
});

it("writes every member of a layer that comes faster than it is compressed", async () => {
  const [folder, long] = [folderWith(), `${"long/".repeat(60)}é`];
  const layer = Array.from({ length: 200 }, (_, at) => [
    { path: `${at}`, type: "Directory", mode: 0o755, content: Buffer.alloc(0) },
    { path: `${at}/${long}`, content: Buffer.alloc(at * 333, "x") },
    { path: `${at}/link`, type: "SymbolicLink", linkpath: long, content: Buffer.alloc(0) },
    { path: `${at}/same`, type: "Link", linkpath: `${at}/${long}` },
    { path: `${at}/empty` },
  ]).flat();
  await writeOciArchive({ name: "runner:1", architecture: "arm64", config: {}, layers: [layer] }, `${folder}/image`);
  const [{ Layers }] = JSON.parse(execFileSync("tar", ["-xOf", `${folder}/image`, "manifest.json"]));
  execFileSync("tar", ["-xz", "-C", folder], { input: execFileSync("tar", ["-xOf", `${folder}/image`, Layers[0]]) });
  for (const name of ["link", "same"])
    expect(fs.readFileSync(`${folder}/199/${name}`, "utf8")).toBe("x".repeat(199 * 333));
  expect(fs.readdirSync(`${folder}/199`).sort()).toEqual(["empty", "link", "long", "same"]);
});
