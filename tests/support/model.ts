// A scripted model, speaking Anthropic's, OpenAI's and Google's streaming APIs. It makes the one tool call that
// the prompt spells out, as `CALL(name, base64 of the input)`, and then reports what the tool said.
import { text } from "node:stream/consumers";

export const call = (name, input) => `CALL(${name},${Buffer.from(JSON.stringify(input)).toString("base64url")})`;

/** The last call that the conversation spells out, unless a tool's result follows it. */
function wanted(conversation, resultMark) {
  const [spelt, name, input] = [...conversation.matchAll(/CALL\(([\w-]+),([\w-]+)\)/g)].at(-1) ?? [];
  const isAnswered = conversation.includes(resultMark, conversation.lastIndexOf(spelt));
  return name && !isAnswered && { name, json: Buffer.from(input, "base64url").toString() };
}

function anthropic({ messages, tools = [], model }) {
  const conversation = JSON.stringify(messages);
  const tool = tools.length > 0 && wanted(conversation, '"tool_result"');
  const usage = { input_tokens: 1, output_tokens: 1 };
  return [
    {
      type: "message_start",
      message: { id: `msg_${messages.length}`, type: "message", role: "assistant", model, content: [], usage },
    },
    {
      type: "content_block_start",
      index: 0,
      content_block: tool
        ? { type: "tool_use", id: `toolu_${messages.length}`, name: tool.name, input: {} }
        : { type: "text", text: "" },
    },
    {
      type: "content_block_delta",
      index: 0,
      delta: tool ? { type: "input_json_delta", partial_json: tool.json } : { type: "text_delta", text: "all done" },
    },
    { type: "content_block_stop", index: 0 },
    { type: "message_delta", delta: { stop_reason: tool ? "tool_use" : "end_turn" }, usage },
    { type: "message_stop" },
  ];
}

function openai({ input }) {
  const conversation = JSON.stringify(input);
  const tool = wanted(conversation, '"function_call_output"');
  const item = tool
    ? { type: "function_call", call_id: `call_${input.length}`, name: tool.name, arguments: tool.json }
    : { type: "message", role: "assistant", id: "msg_1", content: [{ type: "output_text", text: "all done" }] };
  return [
    { type: "response.created", response: { id: "resp_1" } },
    { type: "response.output_item.done", item },
    {
      type: "response.completed",
      response: { id: "resp_1", usage: { input_tokens: 1, output_tokens: 1, total_tokens: 2 } },
    },
  ];
}

function google({ contents }) {
  const conversation = JSON.stringify(contents);
  const tool = wanted(conversation, '"functionResponse"');
  const part = tool ? { functionCall: { name: tool.name, args: JSON.parse(tool.json) } } : { text: "all done" };
  const usageMetadata = { promptTokenCount: 1, candidatesTokenCount: 1, totalTokenCount: 2 };
  return [{ candidates: [{ content: { role: "model", parts: [part] }, finishReason: "STOP" }], usageMetadata }];
}

/** A request handler that records what it gets in `seen`. */
export const scriptedModel = (seen) => async (request, response) => {
  const body = await text(request);
  const script = { messages: anthropic, responses: openai, streamGenerateContent: google }[
    request.url.split("?")[0].split(/[/:]/).at(-1)
  ];
  if (!script || request.method !== "POST") return void response.writeHead(404).end("{}");
  seen.push({ headers: request.headers, body });
  response.writeHead(200, { "Content-Type": "text/event-stream" });
  response.end(
    script(JSON.parse(body))
      .map((event) => `${event.type ? `event: ${event.type}\n` : ""}data: ${JSON.stringify(event)}\n\n`)
      .join(""),
  );
};
