// Turns the text of vibebox.toml into a Config, or into an error with its line.
import { closest, distance } from "fastest-levenshtein";
import toml from "toml";
import * as z from "zod";
import { errorMessage, hasCode, VibeboxError } from "../support/errors.ts";
import { quote } from "../support/text.ts";
import { isTable, keysOf, type Layer, overlay } from "./layers.ts";
import { type Config, configSchema } from "./schema.ts";

type KeyPath = readonly PropertyKey[];

interface SyntaxNode {
  type: string;
  offset: number;
  key?: string[];
  value: unknown;
}

// The toml package's internal parser. Only its syntax tree has the position of each key.
const syntax: { parse(text: string): SyntaxNode[] } = require("toml/lib/parser");

/** Returns the line of the key `target`, or of its deepest parent key that appears in the text. */
function lineOf(text: string, target: KeyPath): number {
  let best = { depth: 0, offset: 0 };
  const visit = (at: KeyPath, node: SyntaxNode): void => {
    const differs = at.findIndex((key, index) => key !== target[index]);
    const depth = differs < 0 ? at.length : differs;
    if (depth > best.depth) best = { depth, offset: node.offset };
    if (differs >= 0) return;
    if (node.key) visit(at, node.value as SyntaxNode);
    if (node.type !== "Array" && node.type !== "InlineTable") return;
    for (const [index, child] of (node.value as SyntaxNode[]).entries())
      visit([...at, ...(child.key ?? [index])], child);
  };
  let table: KeyPath = [];
  for (const node of syntax.parse(text)) {
    if (!node.key) table = node.value as string[];
    visit([...table, ...(node.key ?? [])], node);
  }
  return text.slice(0, best.offset).split("\n").length;
}

const KNOWN_KEYS = Object.entries(configSchema.shape).flatMap(([name, section]) => {
  const inner = section.unwrap();
  return [name, ...(inner instanceof z.ZodObject ? Object.keys(inner.shape).map((key) => `${name}.${key}`) : [])];
});

const USER_ONLY = "It belongs in your own config, ~/.config/vibebox/config.toml, and never in a project's.";

/** The keys of the table at `at`, which `schema` has just checked. */
function keysAt(schema: z.core.$ZodType, at: KeyPath): string[] {
  if (schema instanceof z.ZodRecord) return keysAt(schema.valueType, at.slice(1));
  if (schema instanceof z.ZodObject)
    return at.length ? keysAt(schema.shape[String(at[0])], at.slice(1)) : Object.keys(schema.shape);
  return keysAt((schema as z.ZodPrefault).unwrap(), at);
}

function suggest(schema: z.ZodType, at: KeyPath, key: string): string {
  if (!at.length && (key === "agents" || key === "clusters")) return USER_ONLY;
  const elsewhere = schema === configSchema && KNOWN_KEYS.find((known) => known.endsWith(`.${key}`));
  if (elsewhere) return `"${key}" belongs under [${elsewhere.split(".")[0]}].`;
  const names = keysAt(schema, at);
  const typed = key.slice(0, 100).toLowerCase();
  const nearest = names.find((name) => typed.length > 2 && name.startsWith(typed)) ?? closest(typed, names);
  return distance(typed, nearest) < nearest.length * 0.75
    ? `Did you mean "${nearest}"?`
    : `The keys here are ${names.join(", ")}.`;
}

const keyName = (at: KeyPath): string =>
  at
    .filter((key) => typeof key === "string")
    .map((key) => (/^[\w-]{1,100}$/.test(key) ? key : quote(key)))
    .join(".");

/** A config's values, before they are checked. */
export interface ParsedLayer {
  fileName: string;
  data: Layer;
  /** An error about one key, with the file and the line. */
  errorAt(at: KeyPath, message: string, hint?: string): VibeboxError & { line: number };
}

export interface ConfigFile extends ParsedLayer {
  config: Config;
  /** The file that sets each key. A joined list has two. */
  sources: { key: string; file: string }[];
}

export const sourcesOf = ({ data, fileName }: ParsedLayer): ConfigFile["sources"] =>
  keysOf(data).map((key) => ({ key, file: fileName }));

function readToml(text: string, fail: (line: number, message: string) => VibeboxError): Layer {
  try {
    return toml.parse(text, { maxDepth: 20 });
  } catch (error) {
    const { line, location, found } = error as {
      line?: number;
      location?: { start: { line: number } };
      found?: string | null;
    };
    const at = line ?? location?.start.line ?? 1;
    const unexpected = found && !/[\r\n]/.test(found) ? quote(found) : "end of line";
    const cause = found === undefined ? errorMessage(error).slice(0, 200) : `unexpected ${unexpected}`;
    throw fail(at, `not valid TOML: ${cause} in ${quote(text.split("\n")[at - 1]?.trim() ?? "")}`);
  }
}

/** A whole line that names its section, as vibebox's messages offer it. */
const PASTED_LINE = /^[ \t]*(?:box|network|secrets)\.\w+[ \t]*=[ \t]*(?:\[.*\]|"[^"\n]*")[ \t]*(?:#.*)?$/gm;

/**
 * In TOML such a line would belong to whichever section it was pasted into, and could not repeat a key. So where the file
 * is wrong as it stands, these lines are laid over the rest of it.
 */
function readWithPastedLines(text: string, fail: (line: number, message: string) => VibeboxError): [Layer, string] {
  try {
    const data = readToml(text, fail);
    const isMisplaced = (section: unknown): boolean =>
      ["box", "network", "secrets"].some((name) => isTable(Object(section)[name]));
    if (!Object.values(data).some(isMisplaced)) return [data, text];
  } catch (error) {
    if (!hasCode(error, "config_invalid")) throw error;
  }
  const rest = text.replace(PASTED_LINE, "");
  const pasted = [...text.matchAll(PASTED_LINE)].map(({ 0: line, index }) =>
    readToml(line, (_line, message) => fail(text.slice(0, index).split("\n").length, message)),
  );
  return [pasted.reduce(overlay, readToml(rest, fail)), rest];
}

export function parseLayer(source: string, fileName: string): ParsedLayer {
  const whole = source.replace(/^\ufeff/, "").replaceAll("\r\n", "\n");
  const fail = (line: number, message: string, hint?: string): VibeboxError =>
    new VibeboxError("config_invalid", `${fileName}:${line}: ${message}`, hint);
  const [data, text] = readWithPastedLines(whole, fail);
  const lineAt = (at: KeyPath): number => {
    const pasted =
      text === whole ? -1 : whole.split("\n").findIndex((line) => line.trim().startsWith(keyName(at.slice(0, 2))));
    return pasted + 1 || lineOf(text, at);
  };
  return {
    fileName,
    data,
    errorAt: (at, message, hint) =>
      Object.assign(fail(lineAt(at), `${keyName(at)} ${message}`, hint), { line: lineAt(at) }),
  };
}

/** Throws for the first fault in the file. */
export function checkLayer<Schema extends z.ZodType>(schema: Schema, { data, errorAt }: ParsedLayer): z.output<Schema> {
  const result = schema.safeParse(data, { reportInput: true });
  if (result.success) return result.data;
  // A key that is missing is often there under a wrong spelling, so all other faults come first.
  const faults = result.error.issues.filter(({ input }) => input !== undefined);
  if (!faults.length) throw errorAt(result.error.issues[0]?.path ?? [], "is missing");
  const errors = faults.slice(0, 10).map((issue) => {
    const [key = ""] = issue.code === "unrecognized_keys" ? issue.keys : [];
    if (issue.code === "unrecognized_keys")
      return errorAt([...issue.path, key], "is not a known key", suggest(schema, issue.path, key));
    const hasCommand =
      issue.path[0] === "secrets" &&
      Object(Object(data.secrets)[issue.path[1] ?? ""]).command &&
      schema === (configSchema as z.ZodType);
    return errorAt(
      issue.path,
      issue.message,
      issue.code === "custom" ? issue.params?.hint : hasCommand ? `A secret's command: ${USER_ONLY}` : undefined,
    );
  });
  throw errors.sort((one, other) => one.line - other.line)[0];
}

export function parseConfig(source: string, fileName: string): ConfigFile {
  const layer = parseLayer(source, fileName);
  return { ...layer, sources: sourcesOf(layer), config: checkLayer(configSchema, layer) };
}
