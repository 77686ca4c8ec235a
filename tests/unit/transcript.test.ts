import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { Transcript } from "../../src/agents/transcript.ts";
import "../support/unit.ts";

const LINES = {
  claude: [
    { type: "system", session_id: "id-1" },
    { type: "assistant", message: { content: [{ type: "tool_use", name: "Bash", input: { command: "ls" } }] } },
    { type: "assistant", message: { content: [{ type: "text", text: "all done" }] } },
    {
      type: "result",
      usage: { input_tokens: 4, cache_creation_input_tokens: 3, cache_read_input_tokens: 3, output_tokens: 2 },
    },
  ],
  codex: [
    { type: "thread.started", thread_id: "id-1" },
    { type: "item.started", item: { type: "command_execution", command: "ls" } },
    { type: "item.completed", item: { type: "command_execution", command: "ls" } },
    { type: "item.completed", item: { type: "agent_message", text: "all done" } },
    { type: "turn.completed", usage: { input_tokens: 10, cached_input_tokens: 3, output_tokens: 2 } },
  ],
  gemini: [
    { type: "init", session_id: "id-1" },
    { type: "message", role: "user", content: "the prompt" },
    { type: "tool_use", tool_name: "run_shell_command", parameters: { command: "ls" } },
    { type: "message", role: "assistant", content: "all ", delta: true },
    { type: "message", role: "assistant", content: "done", delta: true },
    { type: "result", stats: { input_tokens: 10, cached: 3, output_tokens: 2 } },
  ],
  opencode: [
    { type: "tool_use", sessionID: "id-1", part: { tool: "bash", state: { input: { command: "ls" } } } },
    { type: "step_finish", part: { tokens: { input: 3, output: 1, cache: { read: 3, write: 0 } } } },
    { type: "text", part: { text: "all done" } },
    { type: "step_finish", part: { tokens: { input: 4, output: 1 } } },
  ],
};

function read(format, ...chunks) {
  const steps = [];
  const transcript = new Transcript(format, (step) => steps.push(step));
  for (const chunk of chunks) transcript.write(chunk);
  transcript.end();
  return { ...transcript, steps };
}

const textOf = (lines) => lines.map((line) => `${JSON.stringify(line)}\n`).join("");

describe.each(Object.keys(LINES))("the transcript of %s", (format) => {
  it("gives the calls, the messages, the tokens and the conversation, wherever the output is split", () => {
    const text = textOf(LINES[format]);
    fc.assert(
      fc.property(fc.nat(text.length), (at) => {
        expect(read(format, text.slice(0, at), text.slice(at))).toMatchObject({
          conversation: "id-1",
          usage: { inputTokens: 10, cachedInputTokens: 3, outputTokens: 2 },
          steps: [
            { type: "tool", input: "ls" },
            { type: "message", text: "all done" },
            { type: "output", stream: "stdout", text: "all done\n" },
          ],
        });
      }),
    );
  });

  it("gives only text and counts, whatever is put in a field", () => {
    const keys = [...new Set(textOf(LINES[format]).match(/\w+(?=":)/g))];
    fc.assert(
      fc.property(fc.constantFrom(...keys), fc.jsonValue(), (key, value) => {
        const lines = JSON.parse(JSON.stringify(LINES[format]), (name, old) => (name === key ? value : old));
        const { steps, usage = {} } = read(format, textOf(lines));
        expect(steps.flatMap(Object.values).filter((field) => typeof field !== "string")).toEqual([]);
        expect(Object.values(usage).filter((count) => !(count >= 0))).toEqual([]);
      }),
    );
  });
});

it.each([
  ["claude", { inputTokens: 10, cachedInputTokens: 3, outputTokens: 2 }, 14],
  ["codex", { inputTokens: 6, cachedInputTokens: 0, outputTokens: 1 }, 10],
])("counts only the new tokens when %s resumes a conversation", (format, usage, total) => {
  const transcript = new Transcript(format, () => {}, { inputTokens: 4, cachedInputTokens: 3, outputTokens: 1 });
  transcript.write(textOf(LINES[format]));
  expect([transcript.usage, transcript.total.inputTokens]).toEqual([usage, total]);
});

it("passes on a line that is not JSON as output", () => {
  expect(read("claude", "a warning\n{cut").steps.map(({ text }) => text)).toEqual(["a warning\n", "{cut"]);
});

it("takes no option for a conversation's id", () => {
  expect(read("claude", textOf([{ session_id: "--help" }])).conversation).toBeUndefined();
});

it("drops an endless line, says so, and reads the next", () => {
  const { steps } = read("claude", ...Array(9).fill("x".repeat(1e6)), `\n${textOf(LINES.claude)}`);
  expect(steps.slice(0, 2)).toMatchObject([
    { stream: "stderr", text: expect.stringContaining("8 MB") },
    { type: "tool" },
  ]);
});
