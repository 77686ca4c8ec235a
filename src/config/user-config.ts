// The user's own config: every key of vibebox.toml, and the keys that only the user may set. No I/O.
import type { OwnAgent } from "../policy/agents.ts";
import { type Layer, overlay } from "./layers.ts";
import { type ConfigFile, checkLayer, parseLayer, sourcesOf } from "./parse.ts";
import { type ClusterSettings, configSchema, userOnlySchema } from "./schema.ts";

export interface UserConfig {
  /** What it sets of the keys that vibebox.toml has too. */
  file: ConfigFile;
  /** For each secret whose value comes from a command on the host, that command. */
  secretCommands: Record<string, string>;
  agents: OwnAgent[];
  clusters: Record<string, ClusterSettings>;
}

export function parseUserConfig(text: string, fileName: string): UserConfig {
  const { data, ...source } = parseLayer(text, fileName);
  const { agents: agentTables, clusters, ...shared } = data;
  const secrets = Object.entries(Object(data.secrets));
  const tables = secrets.filter(([, value]) => typeof value === "object" && !Array.isArray(value));
  const own = checkLayer(userOnlySchema, {
    ...source,
    data: { agents: agentTables, clusters, secrets: Object.fromEntries(tables) },
  });
  const agents = Object.entries(own.agents).map(([name, definition]) => ({ name, ...definition }));
  const withHosts = Object.entries(own.secrets).map(([name, { hosts }]) => [name, hosts]);
  const layer = expandAgentPresets(
    tables.length ? { ...shared, secrets: Object.fromEntries([...secrets, ...withHosts]) } : shared,
    agents,
  );
  return {
    file: {
      ...source,
      data: layer,
      sources: sourcesOf({ ...source, data: layer }),
      config: checkLayer(configSchema, { ...source, data: layer }),
    },
    secretCommands: Object.fromEntries(
      Object.entries(own.secrets).flatMap(([name, { command }]) => (command ? [[name, command]] : [])),
    ),
    agents,
    clusters: own.clusters,
  };
}

/** Puts the hosts of each of the user's own agents in place of its preset, such as "@vibe". */
function expandAgentPresets(layer: Layer, agents: OwnAgent[]): Layer {
  const expand = (entry: unknown): unknown => agents.find(({ name }) => entry === `@${name}`)?.hosts ?? entry;
  const inSection = (section: unknown): unknown =>
    typeof section === "object" && !Array.isArray(section)
      ? Object.fromEntries(
          Object.entries(Object(section)).map(([key, list]) => [
            key,
            Array.isArray(list) ? list.flatMap(expand) : list,
          ]),
        )
      : section;
  return Object.fromEntries(
    Object.entries(layer).map(([name, section]) => [
      name,
      agents.length && (name === "network" || name === "secrets") ? inSection(section) : section,
    ]),
  );
}

/** Parses the project's config, and lays it over the user's. An error names the file that the value came from. */
export function parseOverUserConfig(text: string, fileName: string, user: UserConfig): ConfigFile {
  const parsed = parseLayer(text, fileName);
  const project = { ...parsed, data: expandAgentPresets(parsed.data, user.agents) };
  checkLayer(configSchema, project);
  const data = overlay(user.file.data, project.data);
  const errorAt: ConfigFile["errorAt"] = (at, ...rest) => {
    const [section = "", key = "", index] = at;
    const listIn = (layer: Layer): unknown[] => [Object(layer[String(section)])[key]].flat();
    const entry = listIn(data)[Number(index ?? 0)];
    const owner = listIn(project.data).includes(entry) ? project : user.file;
    return owner.errorAt([section, key, listIn(owner.data).indexOf(entry)], ...rest);
  };
  const replaced = (key: string): boolean => {
    const [section = "", name = ""] = key.split(/\.(.*)/s);
    const value = Object(project.data[section])[name];
    return value !== undefined && !(Array.isArray(value) && value.length);
  };
  const sources = [...user.file.sources.filter(({ key }) => !replaced(key)), ...sourcesOf(project)];
  return { fileName, data, errorAt, sources, config: checkLayer(configSchema, { fileName, data, errorAt }) };
}
