// The review page in Chromium: how soon it shows a diff and an agent's state, and what it costs while idle.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { addressOf, launchBrowser, openPage, standInAgent } from "../tests/support/review.mjs";
import {
  command,
  fill,
  median,
  mediansInTurn,
  project,
  report,
  row,
  sleep,
  verdict,
  waitForSystemd,
} from "./harness.mjs";

async function timed(work) {
  const started = performance.now();
  await work();
  return (performance.now() - started) / 1000;
}

const cpuSeconds = (pids) =>
  pids.reduce((sum, pid) => sum + Number(fs.readFileSync(`/proc/${pid}/schedstat`, "utf8").split(" ")[0]) / 1e9, 0);

/** Half of the changes delete a file and half add one, so that git looks for renames among them. */
const replacing = (count) => (dir) => {
  for (let at = 0; at < count / 2; at++) {
    fs.rmSync(path.join(dir, `src/0/${at - (at % 50)}/${at}.js`));
    fs.writeFileSync(path.join(dir, `src/0/${at - (at % 50)}/${at}.ts`), `let other = ${at};\n`.repeat(60));
  }
};

async function changedProject(name, change, files = 0) {
  const box = project(name);
  fill(box.dir, files);
  await box("checkpoint", "start");
  change(box.dir);
  // As at the end of a turn, the store has the new files.
  await sleep(3000);
  await box("checkpoint", "end");
  return JSON.parse(box.output("explain", "--json")).project.id;
}

export async function measureReview() {
  const ids = [
    await changedProject("many", (dir) => fill(dir, 2000)),
    await changedProject("few", (dir) => fill(dir, 20)),
    await changedProject("long", (dir) =>
      fs.writeFileSync(path.join(dir, "a.js"), "const value = 1;\n".repeat(50_000)),
    ),
    await changedProject("many-replaced", replacing(2000), 2000),
    await changedProject("few-replaced", replacing(20), 2000),
  ];
  const server = spawn(command, ["review", "--no-open"], {
    cwd: process.env.HOME,
    stdio: ["ignore", "pipe", "ignore"],
  });
  const browser = await launchBrowser();
  try {
    const page = await openPage(browser, await addressOf(server));
    const go = (hash) => page.evaluate((to) => location.assign(to), hash);
    const firstFile = (id) => async () => {
      await go("#/");
      await page.getByRole("heading", { name: "Projects" }).waitFor();
      return timed(() => go(`#/${id}/-/1`).then(() => page.waitForFunction(() => document.querySelector(".lines tr"))));
    };
    const [many, few] = await mediansInTurn(9, firstFile(ids[0]), firstFile(ids[1]));
    report("the first file of a diff of 2,000", many, "of 20", few, 2);
    const [manyReplaced, fewReplaced] = await mediansInTurn(9, firstFile(ids[3]), firstFile(ids[4]));
    report("the same, half added and half deleted", manyReplaced, "of 20", fewReplaced, 2);
    await page.evaluate(() =>
      new PerformanceObserver((list) =>
        Object.assign(window, {
          longest: Math.max(window.longest ?? 0, ...list.getEntries().map(({ duration }) => duration)),
        }),
      ).observe({ type: "longtask" }),
    );
    report("a file of 50,000 lines, to its first lines", await firstFile(ids[2])());
    report("the page's longest pause meanwhile", (await page.evaluate(() => window.longest ?? 0)) / 1000);

    const box = project("live");
    await waitForSystemd(box);
    await go("#/");
    const agent = spawn(command, ["exec", ...standInAgent(...Array(5).fill("read"))], {
      cwd: box.dir,
      stdio: ["pipe", "ignore", "ignore"],
    });
    await page.getByText("claude is idle").waitFor();
    const shown = await median(5, async () => {
      agent.stdin.write("work\n");
      await page.getByText("claude is working").waitFor();
      await sleep(2000);
      agent.stdin.write("\n");
      return timed(() => page.waitForFunction(() => document.body.textContent.includes("claude is waiting")));
    });
    row(
      "an agent's state shows, with its hook's own time",
      `${Math.round(shown * 1000)} ms`,
      "",
      "",
      verdict(shown, 1, " s"),
    );
    await sleep(5000);
    const renderers = execFileSync("pgrep", ["-u", String(process.getuid()), "-f", "chromium.*--type=renderer"], {
      encoding: "utf8",
    });
    const pids = [server.pid, ...renderers.trim().split("\n")];
    const before = cpuSeconds(pids);
    await sleep(30_000);
    const percent = ((cpuSeconds(pids) - before) / 30) * 100;
    row("an idle page and its server", `${percent.toFixed(2)}% of a core`, "", "", verdict(percent, 1, "%"));
    agent.stdin.end();
    await once(agent, "close");
  } finally {
    await browser.close();
    server.kill();
  }
}
