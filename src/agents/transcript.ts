// Reads the JSON lines in which an agent reports its work. They come from the guest, so any field may be of any type.
import type { TranscriptFormat } from "../policy/agents.ts";
import type { TokenUsage } from "../support/api.ts";
import { parseJsonObject } from "../support/json.ts";

const MAX_LINE_LENGTH = 8e6;
const MAX_MESSAGE_LENGTH = 100_000;
const MAX_TOOL_INPUT_LENGTH = 2000;

export type Step =
  | { type: "message"; text: string }
  | { type: "tool"; name: string; input: string }
  | { type: "output"; stream: "stdout" | "stderr"; text: string };

/** What one line says. */
interface Line {
  conversation?: unknown;
  messages?: unknown[];
  /** The next part of a message. */
  delta?: unknown;
  tools?: { name: unknown; input: unknown }[];
  errors?: unknown[];
  /** To be added to the tokens so far. */
  usage?: TokenUsage;
  /** The tokens of the whole conversation, with those from before it was resumed. */
  total?: TokenUsage;
}

const fieldsOf = (value: unknown): Record<string, unknown> => Object(value);
const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const textOf = (value: unknown): string => (typeof value === "string" ? value : "");
const sumOf = (...values: unknown[]): number =>
  values.reduce<number>((sum, value) => sum + (Number.isSafeInteger(value) ? Math.max(0, value as number) : 0), 0);

export const NO_TOKENS: TokenUsage = { inputTokens: 0, cachedInputTokens: 0, outputTokens: 0 };

export const addUsage = (one: TokenUsage, other: TokenUsage): TokenUsage => ({
  inputTokens: one.inputTokens + other.inputTokens,
  cachedInputTokens: one.cachedInputTokens + other.cachedInputTokens,
  outputTokens: one.outputTokens + other.outputTokens,
});

const subtractUsage = (one: TokenUsage, other: TokenUsage): TokenUsage => ({
  inputTokens: Math.max(0, one.inputTokens - other.inputTokens),
  cachedInputTokens: Math.max(0, one.cachedInputTokens - other.cachedInputTokens),
  outputTokens: Math.max(0, one.outputTokens - other.outputTokens),
});

const FORMATS: Record<TranscriptFormat, (line: Record<string, unknown>) => Line> = {
  claude({ type, message, session_id: conversation, usage, errors, parent_tool_use_id: subagent }) {
    const blocks = type === "assistant" ? listOf(fieldsOf(message).content).map(fieldsOf) : [];
    const tokens = fieldsOf(usage);
    return {
      conversation,
      messages: blocks.filter((block) => block.type === "text" && !subagent).map((block) => block.text),
      tools: blocks.filter((block) => block.type === "tool_use").map(({ name, input }) => ({ name, input })),
      ...(type === "result" && {
        errors: listOf(errors),
        usage: {
          inputTokens: sumOf(tokens.input_tokens, tokens.cache_creation_input_tokens, tokens.cache_read_input_tokens),
          cachedInputTokens: sumOf(tokens.cache_read_input_tokens),
          outputTokens: sumOf(tokens.output_tokens),
        },
      }),
    };
  },
  codex({ type, thread_id: conversation, item, usage, message }) {
    const { type: kind, id: _id, status: _status, ...fields } = fieldsOf(item);
    const tokens = fieldsOf(usage);
    if (type === "error") return { errors: [message] };
    if (type === "turn.completed")
      return {
        total: {
          inputTokens: sumOf(tokens.input_tokens),
          cachedInputTokens: sumOf(tokens.cached_input_tokens),
          outputTokens: sumOf(tokens.output_tokens),
        },
      };
    if (type === "item.completed" && kind === "agent_message") return { messages: [fields.text] };
    if (type === "item.completed" && kind === "error") return { errors: [fields.message] };
    // A command may run for minutes, so it is shown at its start. The others are complete only at their end.
    const isCall =
      kind === "command_execution" || kind === "mcp_tool_call"
        ? type === "item.started"
        : type === "item.completed" && (kind === "file_change" || kind === "web_search");
    return isCall ? { tools: [{ name: kind, input: fields }] } : { conversation };
  },
  gemini({ type, session_id: conversation, role, content, tool_name: name, parameters, stats, message, error }) {
    const tokens = fieldsOf(stats);
    if (type === "message" && role === "assistant") return { delta: content };
    if (type === "tool_use") return { tools: [{ name, input: parameters }] };
    if (type === "error") return { errors: [message] };
    if (type !== "result") return { conversation };
    return {
      errors: [fieldsOf(error).message],
      usage: {
        inputTokens: sumOf(tokens.input_tokens),
        cachedInputTokens: sumOf(tokens.cached),
        outputTokens: sumOf(tokens.output_tokens),
      },
    };
  },
  opencode({ type, sessionID: conversation, part, error }) {
    const { text, tool: name, state, tokens } = fieldsOf(part);
    const { input, output, reasoning, cache } = fieldsOf(tokens);
    const { read, write } = fieldsOf(cache);
    return {
      conversation,
      ...(type === "text" && { messages: [text] }),
      ...(type === "tool_use" && { tools: [{ name, input: fieldsOf(state).input }] }),
      ...(type === "error" && { errors: [fieldsOf(fieldsOf(error).data).message ?? fieldsOf(error).name] }),
      ...(type === "step_finish" && {
        usage: {
          inputTokens: sumOf(input, read, write),
          cachedInputTokens: sumOf(read),
          outputTokens: sumOf(output, reasoning),
        },
      }),
    };
  },
};

const cutTo = (length: number, text: string): string =>
  text.length > length ? `${text.slice(0, length)}…`.toWellFormed() : text;

/** The command or the file that a tool is given, or else the text of all its arguments. */
function summaryOf(input: unknown): string {
  const { command, file_path, filePath, changes, ...others } = fieldsOf(input);
  const files = listOf(changes).map((change) => textOf(fieldsOf(change).path));
  const main = [command, file_path, filePath, files.join(", ")].map(textOf).find(Boolean);
  const rest = Object.entries(others).flatMap(([key, value]) => (textOf(value) ? `${key}: ${value}` : []));
  return cutTo(MAX_TOOL_INPUT_LENGTH, main ?? rest.join(", "));
}

/** One run of an agent. Its last message is also passed on as standard output, as the agent prints it without JSON. */
export class Transcript {
  conversation: string | undefined;
  lastMessage: string | undefined;
  /** The tokens of this run alone. */
  usage: TokenUsage | undefined;
  /** Whether the agent has said or done anything. */
  hasWorked = false;
  private readonly format: TranscriptFormat;
  private readonly onStep: (step: Step) => void;
  private readonly earlierUsage: TokenUsage;
  private partialLine = "";
  private isLineTooLong = false;
  private partialMessage = "";

  /** `earlierUsage` is the `total` of the conversation that this run resumes. */
  constructor(format: TranscriptFormat, onStep: (step: Step) => void, earlierUsage = NO_TOKENS) {
    this.format = format;
    this.onStep = onStep;
    this.earlierUsage = earlierUsage;
  }

  get total(): TokenUsage {
    return addUsage(this.earlierUsage, this.usage ?? NO_TOKENS);
  }

  write(text: string): void {
    for (const [at, part] of text.split("\n").entries()) {
      if (at > 0) this.endLine("\n");
      this.isLineTooLong ||= this.partialLine.length + part.length > MAX_LINE_LENGTH;
      this.partialLine = this.isLineTooLong ? "" : this.partialLine + part;
    }
  }

  end(): void {
    this.endLine("");
    this.endMessage();
    if (this.lastMessage) this.onStep({ type: "output", stream: "stdout", text: `${this.lastMessage}\n` });
  }

  private endLine(ending: string): void {
    const [text, isTooLong] = [this.partialLine, this.isLineTooLong];
    [this.partialLine, this.isLineTooLong] = ["", false];
    const json = text.startsWith("{") ? parseJsonObject(text) : undefined;
    if (isTooLong) this.fail(`[a line of more than ${MAX_LINE_LENGTH / 1e6} MB was left out]`);
    else if (json) this.read(FORMATS[this.format](json));
    else if (text) this.onStep({ type: "output", stream: "stdout", text: text + ending });
  }

  private read({ conversation, messages = [], delta, tools = [], errors = [], usage, total }: Line): void {
    // The id goes into a later command line.
    if (/^\w[\w-]{0,99}$/.test(textOf(conversation))) this.conversation = textOf(conversation);
    if (delta === undefined) this.endMessage();
    else this.partialMessage = cutTo(MAX_MESSAGE_LENGTH, this.partialMessage + textOf(delta));
    for (const message of messages) this.say(textOf(message));
    for (const { name, input } of tools) {
      this.hasWorked = true;
      this.onStep({ type: "tool", name: cutTo(100, textOf(name)), input: summaryOf(input) });
    }
    for (const error of errors) this.fail(textOf(error));
    if (usage) this.usage = addUsage(this.usage ?? NO_TOKENS, usage);
    if (total) this.usage = subtractUsage(total, this.earlierUsage);
  }

  private endMessage(): void {
    this.say(this.partialMessage);
    this.partialMessage = "";
  }

  private say(text: string): void {
    if (!text.trim()) return;
    this.hasWorked = true;
    this.lastMessage = cutTo(MAX_MESSAGE_LENGTH, text.trim());
    this.onStep({ type: "message", text: this.lastMessage });
  }

  private fail(text: string): void {
    if (text) this.onStep({ type: "output", stream: "stderr", text: `${cutTo(MAX_MESSAGE_LENGTH, text)}\n` });
  }
}
