// The review page where it needs no guest: its door, its diffs and its actions, in real Chromium.
import fs from "node:fs";
import http from "node:http";
import { text } from "node:stream/consumers";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { lock } from "../../src/store/lock.ts";
import { Home } from "../support/project.ts";
import { addressOf, launchBrowser, openPage } from "../support/review.mjs";

const MARKUP = "<img src=x onerror=document.title='run'>";
const PIXEL = Buffer.from(
  "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==",
  "base64",
);
const numbered = (count) => Array.from({ length: count }, (_, at) => `const line${at + 1} = ${at};\n`).join("");

const home = new Home();
const project = home
  .project("app")
  .write({ "a.js": "one\ntwo\nthree\n", "old.js": numbered(20), "kept.txt": "mine\n" });
const server = home.spawn(["review", "--no-open"]);
const address = await addressOf(server);
const { origin, host, port, hash } = new URL(address);
const browser = await launchBrowser();
afterAll(async () => {
  await browser.close();
  server.kill();
  await server.done;
});

const send = (path, headers, method = "POST", body = "{}") =>
  new Promise((resolve, reject) => {
    const request = http.request({ host: "127.0.0.1", port, path, method, headers }, async (response) =>
      resolve({ status: response.statusCode, headers: response.headers, body: await text(response) }),
    );
    request.on("error", reject).end(method === "POST" ? body : undefined);
  });
const own = { Host: host, Origin: origin, Authorization: `Bearer ${hash.replace("#token=", "")}` };

describe("the door", () => {
  it("answers the page itself", async () => {
    expect((await send("/api/overview", own)).status).toBe(200);
  });

  it.each([
    ["no token", { Host: host, Origin: origin }],
    ["another token", { ...own, Authorization: "Bearer other" }],
    ["the token as a cookie", { Host: host, Origin: origin, Cookie: `token=${own.Authorization.slice(7)}` }],
    ["another host name", { ...own, Host: `localhost:${port}` }],
    ["another origin", { ...own, Origin: "http://127.0.0.1:3000" }],
    ["no origin", { Host: host, Authorization: own.Authorization }],
  ])("refuses %s", async (_what, headers) => {
    expect([401, 403]).toContain((await send("/api/overview", headers)).status);
  });

  it("allows no other origin, frame or script, and sets no cookie", async () => {
    const preflight = await send("/api/run", { Host: host, Origin: "http://127.0.0.1:3000" }, "OPTIONS");
    const { headers } = await send("/", { Host: host }, "GET");
    expect(
      Object.keys({ ...preflight.headers, ...headers }).filter((name) => /access-control|cookie/.test(name)),
    ).toEqual([]);
    expect(headers["content-security-policy"]).toMatch(
      /^default-src 'none'; script-src 'self'; style-src 'self';.*frame-ancestors 'none'/,
    );
    expect((await send("/../package.json", { Host: host }, "GET")).status).toBe(403);
  });

  it("takes only a blob's id for a blob", async () => {
    const body = JSON.stringify({ place: { project: "0".repeat(16) }, range: "run", before: "--output=x" });
    expect((await send("/api/patch", own, "POST", body)).body).toContain("malformed");
  });
});

it("the whole run outlasts the undo of a part, and a later edit", async () => {
  const run = home.project("run");
  await run.ok("checkpoint");
  run.write({ "kept.txt": "", "undone.txt": "" });
  await run.ok("undo", "-y", "--", "undone.txt");
  run.write({ "later.txt": "" });
  const place = { project: (await run.json("explain")).project.id };
  const { body } = await send("/api/changes", own, "POST", JSON.stringify({ place, range: "run" }));
  expect(JSON.parse(body)).toMatchObject({ from: { id: 1 }, files: [{ path: "kept.txt" }, { path: "later.txt" }] });
});

it("a large diff keeps the chosen file when its renames have been found", async () => {
  const names = Array.from({ length: 60 }, (_, at) => `${at}.js`);
  const moved = home.project("moved").write(Object.fromEntries(names.map((name) => [`old/${name}`, name.repeat(50)])));
  await moved.ok("checkpoint");
  fs.renameSync(moved.path("old"), moved.path("new"));
  const { id } = (await moved.json("explain")).project;
  const ask = async (quick) =>
    JSON.parse(
      (await send("/api/changes", own, "POST", JSON.stringify({ place: { project: id }, range: "run", quick }))).body,
    );
  expect(await ask(true)).toMatchObject({ lacksRenames: true, files: { length: 120 } });
  const page = await openPage(browser, address);
  await page.evaluate((to) => location.assign(to), `#/${id}/-/run?file=old/7.js`);
  await page.getByRole("heading", { name: "old/7.js → new/7.js" }).waitFor();
  expect(await page.locator(".tree > p").textContent()).toBe("60 files");
  await page.close();
});

describe("a fork", () => {
  let [fork, page] = [undefined, undefined];
  const choose = (name) => page.getByRole("navigation", { name: "Changed files" }).getByRole("link", { name }).click();
  const press = (name) => page.getByRole("button", { name, exact: true }).click();

  beforeAll(async () => {
    fork = await project.stoppedFork("idea");
    fs.renameSync(fork.path("old.js"), fork.path("new.js"));
    fork.write({
      "a.js": `one\n${MARKUP}\rhidden\nthree\n`,
      [`z/${MARKUP}.svg`]: `<svg onload="document.title='run'"/>`,
    });
    fork.write({ "pixel.png": PIXEL, "large.js": numbered(50_000), ".vscode/tasks.json": "{}\n" });
    page = await openPage(browser, address);
    await page.getByRole("link", { name: /fork idea/ }).click();
    await page.getByText("No turns yet").waitFor();
  });

  it("is shown while the checkpoints are locked", async () => {
    const held = await lock(project.state("checkpoints"), "exclusive", () => {});
    await page.getByRole("link", { name: "The fork's work" }).click();
    await page
      .locator(".lines")
      .getByText("hidden")
      .waitFor()
      .finally(() => fs.closeSync(held));
    expect(await page.locator(".tree a").allTextContents()).toEqual([
      "Ma.js",
      "Alarge.js",
      "Rnew.js",
      "Apixel.png",
      "Atasks.jsonheld",
      `A${MARKUP}.svg`,
    ]);
  });

  it("has all that the guest wrote as text, and hides none of it", async () => {
    expect(await page.locator(".lines").textContent()).toContain(`${MARKUP}‹U+000D›hidden`);
    await choose(".svg");
    await page.locator(".lines").getByText("onload").waitFor();
    expect([await page.locator("main img, .lines td svg").count(), await page.title()]).toEqual([0, "vibebox"]);
  });

  it("shows an image, and of a large file only the part in view", async () => {
    await choose("pixel.png");
    await expect
      .poll(() => page.getByAltText("After").evaluate((image) => image.naturalWidth), { timeout: 30_000 })
      .toBe(1);
    await choose("large.js");
    await page.locator(".lines .hljs-keyword").first().waitFor();
    expect(await page.locator(".lines tr").count()).toBeLessThan(500);
    await page.locator(".file").evaluate((file) => file.scrollTo(0, file.scrollHeight));
    await page.getByText("line50000").waitFor();
  });

  it("keeps a comment that was made by keyboard over a reload", async () => {
    await choose("a.js");
    await page.locator(".lines").getByText("hidden").waitFor();
    for (const key of "jjc") await page.keyboard.press(key);
    await page.getByLabel("Comment on line 2").fill("why?");
    await page.reload();
    expect(await page.getByLabel("Comment on line 2").inputValue()).toBe("why?");
  });

  it("is not applied if it has changed since it was shown", async () => {
    await press("Apply…");
    await page.getByText("This changes 6 files").waitFor();
    fork.write({ "kept.txt": "unseen\n" });
    await press("Apply");
    await page.getByText("the files have changed after they were shown").waitFor();
    expect([project.read("kept.txt"), project.has("new.js")]).toEqual(["mine\n", false]);
  });

  it("is applied without its held change, which is then accepted", async () => {
    await press("Look again");
    await press("Apply");
    await page.getByText("Still held").waitFor();
    expect([project.has("new.js"), project.has(".vscode/tasks.json")]).toEqual([true, false]);
    await press("Close");
    await choose("tasks.json");
    await press("Accept…");
    await press("Accept");
    await page.getByText("Accepted.").waitFor();
    expect(project.read(".vscode/tasks.json")).toBe("{}\n");
    await press("Close");
  });

  it("is updated", async () => {
    project.write({ "newer.txt": "newer\n" });
    await press("Update…");
    await press("Update");
    await page.getByText("Brought in 1 change").waitFor();
    expect(fork.read("newer.txt")).toBe("newer\n");
    expect(page.problems).toEqual([]);
  });
});

describe("fork --from", () => {
  const other = home.project("rewound").write({ file: "good", gone: "", ".env": "API_TOKEN=first-fake-value\n" });

  it("starts from the checkpoint's files, with no secret, and has no changes of its own", async () => {
    await other.ok("checkpoint", "good");
    other.write({ file: "bad", added: "" }).shell("rm gone .env");
    const { stderr } = await other.run(["fork", "again", "--from", "good", "--agent", "gemini"]);
    const [{ id }] = await other.json("job", "list");
    const tree = other.state("jobs", id, "copy");
    expect([
      fs.readdirSync(tree).filter((name) => !name.includes("vibebox")),
      fs.readFileSync(`${tree}/file`, "utf8"),
    ]).toEqual([["file", "gone"], "good"]);
    expect((await other.json("job", "diff", "again")).files).toEqual([]);
    expect(stderr).toContain("gemini starts a new conversation, since it cannot continue one");
  });

  it.each([
    ["behind a secret's symlink", [], "ln -s old .env", "mv old .env"],
    ["hidden under another name", ['box.hide = ["vault"]'], "true", "mkdir vault; mv old vault"],
  ])("brings back no file that is %s", async (what, lines, before, after) => {
    const guarded = home.project(what.replace(/\W/g, "-"), ...lines).write({ old: "API_TOKEN=fake-value\n" });
    guarded.shell(before);
    await guarded.ok("checkpoint", "then");
    guarded.shell(after);
    const { stderr } = await guarded.run(["fork", "again", "--from", "then", "--", "true"]);
    const [{ id }] = await guarded.json("job", "list");
    expect(fs.existsSync(guarded.state("jobs", id, "copy/old"))).toBe(false);
    expect(stderr).toMatch(/may be hidden or secret.*\n +old/);
  });

  it("refuses a fork that exists, and a checkpoint that does not", async () => {
    expect((await other.run(["fork", "again", "--from", "good"])).stderr).toContain("exists already");
    expect((await other.run(["fork", "third", "--from", "99"])).stderr).toContain('no checkpoint "99"');
  });
});
