// Which turn made which held change, and what undoing that turn takes back.
import { beforeAll, describe, expect, it } from "vitest";
import { Home } from "../support/project.ts";
import { standInAgent } from "../support/review.mjs";

const project = new Home().project("app").write({ ".vscode/host.json": "host\n", ".vscode/accepted.json": "host\n" });

/** Returns the turns' numbers, in order. */
async function turns(...scripts) {
  const { stderr } = await project.run(["exec", ...standInAgent(...scripts)], {
    input: "go\n".repeat(scripts.length + 1),
  });
  const latest = (await project.json("turns")).slice(0, scripts.length).reverse();
  expect(
    latest.filter(({ ended }) => ended),
    stderr,
  ).toHaveLength(scripts.length);
  return latest.map(({ checkpoint }) => String(checkpoint));
}

const inGuest = (script) => project.ok("exec", "sh", "-ec", script);
const diff = (turn) => project.ok("diff", turn, "--to", `${turn}.end`);
const changes = (turn) => project.changes(turn, "--to", `${turn}.end`);
const undo = (turn) => project.run(["undo", turn, "--to", `${turn}.end`, "--guest", "-y"]);

describe("two turns that change one held file", () => {
  let [first, second] = [];
  beforeAll(async () => {
    await inGuest("echo shell >.vscode/shell.json");
    [first, second] = await turns(
      "echo first >>.vscode/host.json; echo first >.vscode/moved.json",
      `sed -i s/shell/second/ .vscode/shell.json; rm .vscode/host.json
      mv .vscode/moved.json .vscode/new.json; sed -i s/first/first,second/ .vscode/new.json`,
    );
  });

  it("each have only their own lines in their diff", async () => {
    expect(await diff(first)).toContain(" host\n+first\n");
    expect(await diff(second)).toContain("-shell\n+second\n");
    expect(await diff(second)).toContain("-host\n-first\n");
  });

  it("lose nothing when either is undone, and are told so", async () => {
    for (const turn of [second, first]) expect((await undo(turn)).stderr).toContain("may have earlier or later work");
    expect(await inGuest("cd .vscode; test ! -e host.json; cat shell.json new.json")).toBe("second\nfirst,second\n");
  });
});

it("a repository that a later turn commits to stays in reach, and shows in that turn", async () => {
  const commit = "git -C inner -c user.name=test -c user.email=test@example.com commit -q --allow-empty -m";
  const [first, second] = await turns(`git init -q inner; touch inner/file; ${commit} first`, `${commit} second`);
  expect(await changes(second)).toEqual(["modified inner/.git/"]);
  await undo(first);
  expect(await inGuest("test ! -e inner/file; git -C inner log --format=%s")).toBe("second\nfirst\n");
});

it("a change that follows an accepted one is its turn's alone, and an undo names the accepted one", async () => {
  const [first] = await turns("echo first >>.vscode/accepted.json");
  await project.ok("accept", "-y", ".vscode/accepted.json");
  const [second] = await turns("echo second >>.vscode/accepted.json");
  expect(await diff(first)).not.toContain("second");
  expect(await project.changes(first, "--to", second)).toContain("modified .vscode/accepted.json");
  expect((await undo(second)).code).toBe(0);
  expect(await inGuest("cat .vscode/accepted.json")).toBe("host\nfirst\n");
  expect((await undo(first)).stderr).toContain("accepted.json: you have accepted that change since");
});

it("a turn that goes on after a question has what it changed last", async () => {
  const report = (event) => `echo {} | /run/vibebox/agent-hook.sh claude ${event}`;
  const [turn] = await turns(`${report("wait")}; ${report("resume")}; echo late >.vscode/late.json`);
  expect(await changes(turn)).toEqual(["added .vscode/late.json"]);
});
