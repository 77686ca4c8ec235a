// The file server's caching and file system semantics, with no VM.
import fs from "node:fs";
import os from "node:os";
import { setImmediate as nextTurn } from "node:timers/promises";
import util from "node:util";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { lstat } from "../../src/files/host.ts";
import { Kernel } from "../support/fuse.ts";
import { folderWith } from "../support/unit.ts";

const [INVALIDATE_NODE, INVALIDATE_NAME, DROP_CACHES] = [2, 3, 1001];
/** As Linux numbers them. */
const [O_EXCL, O_TRUNC, O_APPEND] = [0o200, 0o1000, 0o2000];

function serve(files, options, saved, app = folderWith(files)) {
  const kernel = new Kernel([{ source: app }], options, saved);
  onTestFinished(() => kernel.server.close());
  return { app, kernel };
}

const numbered = (count) => Object.fromEntries(Array.from({ length: count }, (_, at) => [`f${at}`, `file ${at}`]));

function replace(file, contents) {
  fs.writeFileSync(`${file}.new`, contents);
  fs.renameSync(`${file}.new`, file);
}

describe("the guest's cache", () => {
  it("loses a file that the host rewrites with the same length, but not one that the guest wrote", async () => {
    const { app, kernel } = serve({ host: "aaa", guest: "aaa" });
    const [host, guest] = [kernel.at("0/host"), kernel.at("0/guest")];
    fs.writeFileSync(`${app}/host`, "bbb");
    kernel.write(guest, "bbb");
    expect(await kernel.invalidated()).toEqual([host]);
    fs.appendFileSync(`${app}/guest`, "c");
    expect(await kernel.invalidated()).toEqual([guest]);
  });

  it("hears nothing back about the guest's own creations, renames and deletions", async () => {
    const { kernel } = serve({ old: "" });
    const top = kernel.at("0");
    kernel.write(kernel.create(top, "new").id, "text");
    kernel.rename(top, "new", top, "old");
    kernel.create(top, "gone");
    kernel.unlink(top, "gone");
    await kernel.server.sync();
    expect(kernel.notifications).toEqual([]);
  });

  it("loses a missing name, and its folder's listing, when the host creates that name", async () => {
    const { app, kernel } = serve();
    expect(kernel.lookup(kernel.at("0"), "later")).toMatchObject({ id: 0, isNameCached: true });
    fs.writeFileSync(`${app}/later`, "");
    await kernel.server.sync();
    expect(kernel.notifications.find(({ code }) => code === INVALIDATE_NAME).body.toString()).toContain("later");
    expect(await kernel.invalidated()).toContain(kernel.at("0"));
  });

  it("keeps nothing from a folder that cannot be watched, and the user is told", () => {
    const { kernel } = serve({ "sub/file": "" }, { watchBudget: 1 });
    expect(kernel.lookup(kernel.at("0"), "sub")).toMatchObject({ isNameCached: true, isCached: false });
    expect(kernel.lookup(kernel.at("0/sub"), "file")).toMatchObject({ isNameCached: false, isCached: false });
    expect(kernel.events).toEqual([{ type: "unwatched", cause: "limit" }]);
  });

  it("keeps nothing with box.cache = false", () => {
    const { kernel } = serve({ file: "" }, { cache: false });
    expect(kernel.lookup(kernel.at("0"), "file")).toMatchObject({ isNameCached: false, isCached: false });
  });

  it("is emptied when the kernel's queue of events overflows", async () => {
    const queuedEvents = Number(fs.readFileSync("/proc/sys/fs/inotify/max_queued_events", "utf8"));
    const { app, kernel } = serve({ a: "", b: "", last: "old" });
    const last = kernel.at("0/last");
    for (let at = 0; at <= queuedEvents; at++) fs.utimesSync(`${app}/${at % 2 ? "a" : "b"}`, at, at);
    fs.writeFileSync(`${app}/last`, "new");
    await kernel.server.sync();
    expect(kernel.notifications.map(({ code }) => code)).toContain(DROP_CACHES);
    expect(await kernel.invalidated()).toContain(last);
  });

  it("loses a file that the host closes after writing, though its times are those of the guest's write", async () => {
    const { app, kernel } = serve({ file: "old" });
    const [node, mapped] = [kernel.at("0/file"), fs.openSync(`${app}/file`, "r+")];
    kernel.write(node, "new");
    expect(await kernel.invalidated()).toEqual([]);
    fs.closeSync(mapped);
    expect(await kernel.invalidated()).toEqual([node]);
  });

  it("hears next to nothing of thousands of names that came and went", async () => {
    const { app, kernel } = serve();
    kernel.at("0");
    for (let at = 0; at < 3000; at++) {
      fs.writeFileSync(`${app}/${at}`, "");
      fs.unlinkSync(`${app}/${at}`);
    }
    await kernel.server.sync();
    expect(kernel.notifications.length).toBeLessThan(10);
  });

  it("loses a file that was written through a hard link outside the share", async () => {
    const { app, kernel } = serve({ file: "old" });
    const elsewhere = `${folderWith()}/link`;
    fs.linkSync(`${app}/file`, elsewhere);
    const node = kernel.at("0/file");
    fs.writeFileSync(elsewhere, "newer");
    await expect.poll(() => kernel.invalidated(), { timeout: 20_000 }).toContain(node);
  });

  it.each([
    ["deletes", (file) => fs.rmSync(file)],
    ["replaces", (file) => replace(file, "new")],
  ])("loses a file's link count when the host %s another of its names", async (_, change) => {
    const app = folderWith({ file: "old" });
    fs.linkSync(`${app}/file`, `${app}/link`);
    const { kernel } = serve({}, {}, undefined, app);
    const node = kernel.at("0/file");
    expect(kernel.at("0/link")).toBe(node);
    change(`${app}/link`);
    await kernel.server.sync();
    const nodes = kernel.notifications.filter(({ code }) => code === INVALIDATE_NODE);
    expect(nodes.map(({ body }) => body.readUInt32LE(0))).toContain(node);
  });

  it("gets no contents that it did not ask for, since those could land on top of the guest's own write", () => {
    const { kernel } = serve(numbered(10));
    for (const { id } of kernel.list(kernel.at("0")).slice(2, 8)) kernel.read(id);
    expect(kernel.notifications).toEqual([]);
  });
});

it.each([
  ["ENOTCONN", "EIO"],
  ["ESTALE", "ESTALE"],
  ["EDQUOT", "EDQUOT"],
])("the server outlives %s from a network drive, and the guest gets %s", async (name, seen) => {
  const { app, kernel } = serve({ file: "" });
  const node = kernel.at("0/file");
  fs.writeFileSync(`${app}/file`, "new");
  const errno = -os.constants.errno[name];
  const failing = vi.spyOn(await import("../../src/host/helper.ts"), "readStats").mockImplementation(() => {
    throw Object.assign(new Error("failed"), { errno, code: util.getSystemErrorName(errno), syscall: "lstat" });
  });
  onTestFinished(() => failing.mockRestore());
  expect(() => kernel.readlink(node)).toThrow(seen);
  await kernel.server.sync();
  failing.mockRestore();
  expect(kernel.read(kernel.at("0/file"))).toBe("new");
});

it("the server reads the same attributes as Node, which the supervisor compares them with", () => {
  const app = folderWith({ file: "text", "folder/inner": "" });
  fs.symlinkSync("file", `${app}/link`);
  fs.utimesSync(`${app}/file`, new Date("1960-01-02T03:04:05.678Z"), new Date("2300-01-02T03:04:05.678Z"));
  for (const name of ["file", "folder", "link"]) {
    const [ours, nodes] = [lstat(`${app}/${name}`), fs.lstatSync(`${app}/${name}`, { bigint: true })];
    const { type: _, ...fields } = ours;
    expect(nodes).toMatchObject(fields);
    for (const test of ["isFile", "isDirectory", "isSymbolicLink"]) expect(ours[test]()).toBe(nodes[test]());
  }
  expect(lstat(`${app}/missing`)).toBeUndefined();
  expect(() => lstat(`${app}/${"long/".repeat(3000)}`)).toThrow("ENAMETOOLONG");
});

it("a folder that the host hides between two requests takes no more files, though a symlink leads to it", () => {
  const { app, kernel } = serve({ "src/a": "" }, { hide: ["secrets"] });
  const folder = kernel.at("0/src");
  kernel.create(folder, "first");
  fs.renameSync(`${app}/src`, `${app}/secrets`);
  fs.symlinkSync("secrets", `${app}/src`);
  expect(() => kernel.create(folder, "second")).toThrow("ESTALE");
  expect(fs.readdirSync(`${app}/secrets`).sort()).toEqual(["a", "first"]);
});

it("a file is held from the moment that the host makes its folder a repository", () => {
  const kindRules = { show: [], writable: [], local: [], holdsChanges: true };
  const { app, kernel } = serve({ "bare/config": "old" }, { kindRules });
  const node = kernel.at("0/bare/config");
  kernel.write(node, "one");
  fs.writeFileSync(`${app}/bare/HEAD`, "");
  kernel.write(node, "two");
  expect(fs.readFileSync(`${app}/bare/config`, "utf8")).toBe("one");
});

describe("a file", () => {
  it.each([
    ["replaces", (file) => replace(file, "new")],
    ["deletes", (file) => fs.rmSync(file)],
  ])("that the host %s can be read and written on, also if the guest has only listed it", async (_, change) => {
    const { app, kernel } = serve({ file: "old", ...numbered(400) });
    const top = kernel.at("0");
    const listed = [];
    for (let page = kernel.list(top); page.length; page = kernel.list(top, page.at(-1).cookie)) listed.push(...page);
    const node = listed.find(({ name }) => name === "file").id;
    for (const { id } of listed.slice(2)) if (id !== node) kernel.read(id);
    change(`${app}/file`);
    await kernel.server.sync();
    kernel.write(node, "er", { flags: O_APPEND });
    expect(kernel.read(node)).toBe("older");
    expect(fs.existsSync(`${app}/file`) && fs.readFileSync(`${app}/file`, "utf8")).not.toBe("older");
  });

  it("that is open outlasts any number of others, while the server's descriptors stay bounded", async () => {
    const { app, kernel } = serve({ file: "old", ...numbered(1000) }, { descriptorBudget: 100 });
    const [node, before] = [kernel.at("0/file"), fs.readdirSync("/dev/fd").length];
    kernel.inUse = [node];
    for (const name of Object.keys(numbered(1000))) {
      kernel.at(`0/${name}`);
      await nextTurn();
    }
    expect(fs.readdirSync("/dev/fd").length - before).toBeLessThanOrEqual(120);
    replace(`${app}/file`, "new");
    expect(kernel.read(node)).toBe("old");
  });

  it("that the guest opens from its cache is held again, though the server had let go of it", async () => {
    const { app, kernel } = serve({ file: "old", ...numbered(200) }, { descriptorBudget: 100 });
    const node = kernel.at("0/file");
    for (const name of Object.keys(numbered(200))) kernel.at(`0/${name}`);
    await nextTurn();
    const { tree } = kernel.server;
    expect(tree.descriptors.get(tree.nodes.get(node))).toBeUndefined();
    kernel.inUse = [node];
    await expect.poll(() => tree.descriptors.get(tree.nodes.get(node)), { timeout: 20_000 }).toBeDefined();
    replace(`${app}/file`, "new");
    expect(kernel.read(node)).toBe("old");
  });

  it("that the guest deletes stays readable and writable until the guest forgets it", () => {
    const { kernel } = serve({ file: "old" });
    const node = kernel.at("0/file");
    kernel.unlink(kernel.at("0"), "file");
    kernel.write(node, "er", { offset: 3 });
    expect(kernel.read(node)).toBe("older");
    kernel.forget(node, 1);
    expect(() => kernel.read(node)).toThrow("ESTALE");
  });

  it("that the guest has deleted outlasts the removal of many hard links", () => {
    const { kernel } = serve({ file: "old", ...numbered(2100) });
    const [top, node] = [kernel.at("0"), kernel.at("0/file")];
    kernel.unlink(top, "file");
    for (const name of Object.keys(numbered(2100))) {
      kernel.link(kernel.lookup(top, name).id, top, "copy");
      kernel.unlink(top, "copy");
    }
    expect(kernel.read(node)).toBe("old");
  });

  it.each([
    ["logs/app", "logs/app.1", "logs/app.1"],
    ["logs", "old", "old/app"],
    ["logs/app", "unseen/deep/app", "unseen/deep/app"],
    ["logs", "unseen/deep/old", "unseen/deep/old/app"],
  ])("takes writes at once after the host renames %s", async (from, to, file) => {
    const { app, kernel } = serve({ "logs/app": "", "unseen/deep/other": "" });
    const node = kernel.at("0/logs/app");
    kernel.write(node, "1");
    fs.renameSync(`${app}/${from}`, `${app}/${to}`);
    await kernel.write(node, "2", { offset: 1 });
    expect(fs.readFileSync(`${app}/${file}`, "utf8")).toBe("12");
  });

  it("takes an append after the host's own", () => {
    const { app, kernel } = serve({ log: "1" });
    const node = kernel.at("0/log");
    fs.appendFileSync(`${app}/log`, "2");
    kernel.write(node, "3", { offset: 1, flags: O_APPEND });
    expect(fs.readFileSync(`${app}/log`, "utf8")).toBe("123");
  });

  it("takes an append in one piece, though the kernel has split it at the end of a page", () => {
    const { app, kernel } = serve({ log: "1\n" });
    const node = kernel.at("0/log");
    kernel.write(node, "gu", { offset: 2, flags: O_APPEND, wholeLength: 6 });
    expect(kernel.read(node)).toBe("1\ngu");
    fs.appendFileSync(`${app}/log`, "host\n");
    expect(kernel.write(node, "est\n", { offset: 4, flags: O_APPEND }).readUInt32LE()).toBe(4);
    expect(fs.readFileSync(`${app}/log`, "utf8")).toBe("1\nhost\nguest\n");
  });

  it("gets the start of an append whose rest never comes", async () => {
    const { app, kernel } = serve({ log: "" });
    kernel.write(kernel.at("0/log"), "start", { flags: O_APPEND, wholeLength: 9 });
    await expect.poll(() => fs.readFileSync(`${app}/log`, "utf8"), { timeout: 20_000 }).toBe("start");
  });

  it("keeps the nanoseconds of its time, and its other time", () => {
    const { app, kernel } = serve({ file: "" });
    const before = fs.statSync(`${app}/file`, { bigint: true });
    kernel.setModified(kernel.at("0/file"), 1_700_000_000, 123_456_789);
    const after = fs.statSync(`${app}/file`, { bigint: true });
    expect([after.mtimeNs, after.atimeNs]).toEqual([1_700_000_000_123_456_789n, before.atimeNs]);
  });

  it("that was created read-only takes its writes, and keeps its mode", () => {
    const { app, kernel } = serve();
    kernel.write(kernel.create(kernel.at("0"), "object", fs.constants.S_IFREG | 0o444).id, "data");
    expect([fs.readFileSync(`${app}/object`, "utf8"), fs.statSync(`${app}/object`).mode & 0o777]).toEqual([
      "data",
      0o444,
    ]);
  });

  it("that the host created first is opened as it is, or refused if the guest asked to be the first", () => {
    const { app, kernel } = serve();
    const top = kernel.at("0");
    fs.writeFileSync(`${app}/file`, "host's");
    expect(() => kernel.open(top, "file", O_EXCL)).toThrow("EEXIST");
    expect(kernel.read(kernel.open(top, "file").id)).toBe("host's");
    // The kernel retries once after ESTALE, and passes a second one on to the program.
    expect(() => kernel.mkdir(top, "file")).toThrow("ESTALE");
    expect(() => kernel.mkdir(top, "file")).toThrow("EEXIST");
    expect(kernel.read(kernel.open(top, "file", O_TRUNC).id)).toBe("");
  });

  it("that the guest creates as a lock is not granted before the last holder's writes are out of its cache", async () => {
    const { app, kernel } = serve({ "data/counter": "1" });
    const [top, counter] = [kernel.at("0"), kernel.at("0/data/counter")];
    expect(kernel.open(top, "quiet", O_EXCL).isCached).toBe(true);
    fs.writeFileSync(`${app}/data/counter`, "2");
    const lock = kernel.open(top, "lock", O_EXCL);
    expect(lock.isCached).toBe(false);
    await expect(kernel.getattr(lock.id)).resolves.toBeDefined();
    expect(await kernel.invalidated()).toContain(counter);
  });

  it("can lie deeper than the system's longest path", () => {
    const { kernel } = serve();
    let folder = kernel.at("0");
    for (let depth = 0; depth < 30; depth++) folder = kernel.mkdir(folder, "d".repeat(250)).id;
    const node = kernel.create(folder, "file").id;
    kernel.write(node, "deep");
    expect(kernel.read(node)).toBe("deep");
  });
});

it("a listing names each file once, while the guest deletes each page that it has read", () => {
  const { kernel } = serve(numbered(300));
  const [top, seen] = [kernel.at("0"), []];
  for (let page = kernel.list(top).slice(2); page.length; page = kernel.list(top, page.at(-1).cookie)) {
    for (const { name } of page) kernel.unlink(top, name);
    seen.push(...page.map(({ name }) => name));
    // Another reader starts from the top.
    kernel.list(top);
  }
  expect(seen.sort()).toEqual(Object.keys(numbered(300)).sort());
});

it("a resumed guest keeps its open files, except those that the host has hidden meanwhile", async () => {
  const names = ["sub/kept", "replaced", "deleted", "early", "moved/file", "secret/x"];
  const scratchFolder = folderWith();
  const { app, kernel } = serve(Object.fromEntries(names.map((name) => [name, name])), { scratchFolder });
  const [kept, replaced, deleted, early, moved, hidden] = names.map((name) => kernel.at(`0/${name}`));
  kernel.unlink(kernel.at("0"), "deleted");
  fs.rmSync(`${app}/early`);
  const saved = JSON.parse(JSON.stringify(await kernel.server.suspend()));
  replace(`${app}/replaced`, "new");
  fs.renameSync(`${app}/moved`, `${app}/sub/elsewhere`);
  const protectedPaths = { hidden: [`${app}/secret`], readOnly: [] };
  const next = serve({}, { protectedPaths, scratchFolder }, saved, app).kernel;
  const open = [kept, replaced, deleted, early, moved];
  for (const node of open) next.write(node, "!", { flags: O_APPEND });
  expect(open.map(next.read)).toEqual(names.slice(0, -1).map((name) => `${name}!`));
  expect(["replaced", "sub/elsewhere/file"].map((name) => fs.readFileSync(`${app}/${name}`, "utf8"))).toEqual([
    "new",
    "moved/file!",
  ]);
  expect(() => next.read(hidden)).toThrow("ESTALE");
  expect(fs.readdirSync(scratchFolder)).toEqual([]);
  await next.invalidated();
  fs.writeFileSync(`${app}/sub/kept`, "edit");
  expect(await next.invalidated()).toEqual([kept]);
});

it("the supervisor hears which paths the guest changed, outside the dependency folders", () => {
  const { kernel } = serve({ "web/node_modules/.keep": "", old: "" });
  const [top, modules] = [kernel.at("0"), kernel.at("0/web/node_modules")];
  kernel.rename(top, "old", top, "new");
  kernel.create(modules, "package");
  kernel.server.guestChanges.report();
  expect(kernel.events).toMatchObject([
    {
      type: "guest-changed",
      writes: [
        { path: "old", after: "" },
        { path: "new", before: "", movedFrom: "old" },
      ],
    },
  ]);
});
