// Receipts, and the review page in real Chromium against a real sandbox.
import https from "node:https";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { issue, newAuthority } from "../../src/network/authority.ts";
import { claudeOnTerminal } from "../support/claude.ts";
import { longTest } from "../support/long.ts";
import { call, scriptedModel } from "../support/model.ts";
import { eventually, Home } from "../support/project.ts";
import { addressOf, launchBrowser, openPage, standInAgent } from "../support/review.mjs";
import { listen } from "../support/servers.ts";
import { Terminal } from "../support/terminal.ts";

const HOST = "host.vibebox.internal";
const KEY = "fake-key-0123456789abcdef";
const seen = [];
const authority = await newAuthority("test");
const model = scriptedModel(seen);
const serve = (request, response) =>
  request.url === "/data" ? response.end(Buffer.alloc(50_000)) : model(request, response);
const port = await listen(https.createServer(await issue(authority, HOST), serve));
const home = new Home({ ANTHROPIC_AUTH_TOKEN: KEY, OPENAI_API_KEY: KEY }).trust(authority.cert).write({
  ".claude.json": JSON.stringify({ hasCompletedOnboarding: true }),
  ".codex/config.toml": `model = "scripted"\nmodel_provider = "scripted"\n[model_providers.scripted]\nname = "scripted"\nbase_url = "https://${HOST}:${port}/v1"\nenv_key = "OPENAI_API_KEY"\n`,
});
const server = home.spawn(["review", "--no-open"]);
const address = await addressOf(server);
const pagePort = Number(new URL(address).port);
const network = [`network.host_ports = [${port}, ${pagePort}]`, `secrets.ANTHROPIC_AUTH_TOKEN = ["${HOST}"]`];
const browser = await launchBrowser();
afterAll(async () => {
  await browser.close();
  server.kill();
  await server.done;
});

const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

async function comment(page, text) {
  await page.getByRole("link", { name: "View diff" }).first().click();
  await page.locator(".lines td.d2h-ins[class*=linenumber]").first().click();
  await page.getByLabel(/Comment on line/).fill(text);
  await press(page, "Send to claude");
}

describe("a turn", () => {
  const project = home.project("app", ...network).write({ "a.txt": "one\n", ".env": "API_TOKEN=fake-value\n" });
  let [terminal, page] = [undefined, undefined];
  beforeAll(async () => {
    await project.ok("allow");
    const work = `echo two >>a.txt; mkdir .vscode; echo {} >.vscode/tasks.json; echo one >.vscode/later.json; cat .env; curl -s http://refused.test/docs
      curl -so /dev/null -H "Authorization: $ANTHROPIC_AUTH_TOKEN" https://${HOST}:${port}/data; echo paused; read`;
    terminal = new Terminal(project, [
      "exec",
      ...standInAgent(work, 'cat .env; echo two >>.vscode/later.json; echo "$PROMPT" >answer.txt'),
    ]);
    page = await openPage(browser, address);
    await terminal.shows("ready>");
    await terminal.enter(`add <b>two</b> with ${KEY}`, "paused");
    project.write({ "mine.txt": "mine\n" });
    await terminal.enter("", "ready>");
    project.write({ "later.txt": "" });
  });

  it("has a receipt, with no secret in it", async () => {
    const [turn] = await project.json("turns");
    expect(turn).toMatchObject({
      ...{
        agent: "claude",
        prompt: expect.stringMatching(/^add <b>two<\/b> with vibebox-placeholder/),
        ended: expect.any(String),
      },
      files: [
        { path: "a.txt", linesAdded: 1, changedBy: "guest" },
        { path: "mine.txt", changedBy: "host" },
      ],
      ...{
        held: expect.arrayContaining([".vscode/tasks.json"]),
        redacted: [".env"],
        secrets: ["ANTHROPIC_AUTH_TOKEN"],
      },
      hosts: [{ host: HOST, port }],
      refused: [{ host: "refused.test", toAllow: "read refused.test", count: 1 }],
    });
    expect([turn.hosts[0].bytesSent < 5000, turn.hosts[0].bytesReceived > 50_000]).toEqual([true, true]);
    expect(await project.ok("turns")).toMatch(/modified a\.txt \+1 -0\n.*mine\.txt.*\(by you\)/);
  });

  it("keeps the user's later edits out of its diff", async () => {
    const [{ checkpoint }] = await project.json("turns");
    expect(await project.changes(String(checkpoint), "--to", `${checkpoint}.end`)).toEqual([
      "modified a.txt",
      "added mine.txt",
      "added .vscode/later.json",
      "added .vscode/tasks.json",
    ]);
  });

  it("shows on the open page, where a refused host is allowed", async () => {
    await page.getByRole("link", { name: /app claude is waiting/ }).click();
    await page.getByText("add <b>two</b>").waitFor();
    await press(page, "Allow…");
    await press(page, "Allow");
    await page.getByText("Allowed read refused.test").waitFor();
    await press(page, "Close");
    expect((await project.json("network", "list")).allow).toContain("read refused.test");
    await project.ok("network", "forget", "read refused.test");
  });

  it("takes a comment to the agent, whose answer appears", async () => {
    await comment(page, "spell it out");
    await page.getByRole("link", { name: "Turns" }).click();
    await page.getByRole("link", { name: "answer.txt" }).waitFor();
    expect(project.read("answer.txt")).toContain("a.txt:2\nspell it out");
  });

  it("has the redacted file that it read, though an earlier turn read that too", async () => {
    expect((await project.json("turns")).map(({ redacted }) => redacted)).toEqual([[".env"], [".env"]]);
  });

  it("is undone alone, without the user's edits", async () => {
    await page.getByRole("button", { name: "Undo…" }).last().click();
    await press(page, "Undo");
    await page.getByText("Undid only a part.").waitFor();
    expect([
      project.read("a.txt"),
      ...["mine.txt", "later.txt", "answer.txt"].map((name) => project.has(name)),
    ]).toEqual(["one\n", true, true, true]);
    expect(page.problems).toEqual([]);
  });

  it("loses its held change with that undo, except in a file that a later turn went on with", async () => {
    expect(await page.getByRole("dialog").textContent()).toContain(
      ".vscode/later.json: its held change may have earlier or later work",
    );
    expect(await project.ok("exec", "sh", "-c", "cat .vscode/later.json; test ! -e .vscode/tasks.json")).toBe(
      "one\ntwo\n",
    );
  });

  it("offers to drop that file, and no longer to accept the other", async () => {
    await press(page, "Close");
    await page
      .getByRole("listitem")
      .filter({ hasText: /^\.vscode\/tasks\.jsonno longer held$/ })
      .waitFor();
    await page.getByRole("link", { name: ".vscode/later.json" }).first().click();
    await press(page, "Drop…");
    await press(page, "Drop");
    await page.getByText("are kept for 14 days").waitFor();
    expect((await project.run(["exec", "test", "-e", ".vscode/later.json"])).code).toBe(1);
  });

  it("cannot reach the page, take its ports, or drive it from a page of its own", async () => {
    expect((await project.run(["exec", "curl", "-s", `http://${HOST}:${pagePort}`])).stderr).toContain(
      "kept for `vibebox review`",
    );
    project.write({ "site/index.html": `<iframe src="${new URL(address).origin}"></iframe>` });
    const site = project.spawn(["exec", "python3", "-m", "http.server", "-d", "site", "24829"]);
    await eventually(async () => expect((await project.session()).ports).toHaveLength(1));
    const [{ host: published }] = (await project.session()).ports;
    expect(published).toBeGreaterThan(24829);
    const hostile = await browser.newPage();
    await hostile.goto(`http://127.0.0.1:${published}`);
    // Even with the token.
    const outcome = await hostile.evaluate((given) => {
      const { origin, hash } = new URL(given);
      const options = { method: "POST", headers: { Authorization: `Bearer ${hash.slice(7)}` }, body: "{}" };
      return fetch(`${origin}/api/overview`, options).then(
        () => "answered",
        () => "refused",
      );
    }, address);
    expect([outcome, await hostile.frames()[1].title()]).toEqual(["refused", expect.not.stringMatching(/^vibebox$/)]);
    site.kill();
    await project.ok("stop", "--power-off");
  });
});

const real = home.project(
  "real",
  ...[...network, `secrets.OPENAI_API_KEY = ["${HOST}"]`, 'box.tools = ["claude", "codex"]', "box.ram_mb = 2048"],
  `box.env = ["ANTHROPIC_BASE_URL=https://${HOST}:${port}", "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1"]`,
);
const write = (word) => call("Bash", { command: `echo ${word} >notes.txt` });

longTest("Claude Code answers a comment, and goes on in a fork from before that", async () => {
  await real.ok("allow");
  const terminal = await claudeOnTerminal(real, [`first-prompt ${write("good")}`], /all\s*done/);
  const page = await openPage(browser, address);
  await page.getByRole("link", { name: /real claude is waiting/ }).click();
  await comment(page, `second-prompt ${write("bad")}`);
  await eventually(() => expect(real.read("notes.txt")).toBe("bad\n"), 200_000);
  await eventually(async () => expect((await real.json("turns"))[0].files).toMatchObject([{ status: "modified" }]));
  terminal.pty.kill();
  await real.ok("stop", "--power-off");
  const [{ checkpoint }] = await real.json("turns");
  const again = ["fork", "again", "--from", String(checkpoint), "--agent", "claude", "--", "-p"];
  await real.ok(...again, call("Bash", { command: "cp notes.txt found.txt" }));
  expect(["first-prompt", "second-prompt"].map((word) => seen.at(-1).body.includes(word))).toEqual([true, false]);
  await page.getByRole("link", { name: "vibebox" }).click();
  await page.getByRole("link", { name: /fork again/ }).click();
  await press(page, "Apply…");
  await press(page, "Apply");
  await page.getByText("Applied 1 change").waitFor();
  expect(real.read("found.txt")).toBe("good\n");
  await real.ok("stop", "--fork", "again", "--power-off");
});

longTest("Codex goes on in a fork from before a turn, and a job has receipts", async () => {
  await real.ok("allow");
  await real.ok("codex", "exec", "--skip-git-repo-check", "first-prompt");
  await real.ok("codex", "exec", "--skip-git-repo-check", "resume", "--last", "second-prompt");
  const [{ checkpoint }] = await real.json("turns");
  await real.ok("stop", "--power-off");
  const terminal = new Terminal(real, [
    "fork",
    "codex",
    "--from",
    String(checkpoint),
    "--agent",
    "codex",
    "--",
    "third-prompt",
  ]);
  await eventually(() => expect(seen.at(-1).body, terminal.text).toContain("third-prompt"), 200_000);
  expect(["first-prompt", "second-prompt"].map((word) => seen.at(-1).body.includes(word))).toEqual([true, false]);
  await real.ok("stop", "--fork", "codex", "--power-off");
  const id = (await real.ok("job", "run", "--agent", "claude", write("by-job"))).trim();
  await real.ok("job", "wait", id);
  expect(await real.json("turns", "--fork", id)).toMatchObject([
    { files: [{ path: "notes.txt" }], secrets: ["ANTHROPIC_AUTH_TOKEN"] },
  ]);
});
