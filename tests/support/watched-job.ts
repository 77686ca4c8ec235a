import { expect } from "vitest";

/** Runs an agent's job and its retry against the scripted model. `shellCall` spells out the agent's shell tool. */
export async function expectWatchedJob(project, seen, agent, shellCall) {
  const id = (await project.ok("job", "run", "--agent", agent, shellCall("touch watched"))).trim();
  const events = (await project.ok("job", "logs", id, "-f", "--json")).trim().split("\n").map(JSON.parse);
  expect(events.filter(({ type, stream }) => /tool|message|result/.test(type) || stream === "stdout")).toMatchObject([
    { type: "tool", input: expect.stringContaining("touch watched") },
    { type: "message", text: "all done" },
    { type: "output", text: "all done\n" },
    { type: "result", status: "succeeded", message: "all done", usage: { inputTokens: 2, outputTokens: 2 } },
  ]);
  const retry = (await project.ok("job", "retry", id, shellCall("touch resumed"))).trim();
  expect(await project.json("job", "wait", retry)).toMatchObject({
    filesChanged: ["resumed", "watched"],
    usage: { inputTokens: 2, outputTokens: 2 },
  });
  // The prompts spell their commands in base64, so this text comes from the earlier conversation.
  expect(seen.findLast(({ body }) => body.includes("touch resumed")).body).toContain("touch watched");
}
