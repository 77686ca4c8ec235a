// Creates the server for one MCP connection. It offers the chosen tools, plus the plan and the job logs as resources.

import { McpServer, ResourceTemplate } from "@modelcontextprotocol/sdk/server/mcp.js";
import { CallToolRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { explain } from "../operations/explain.ts";
import { packageVersion } from "../support/files.ts";
import { callTool, inputSchemaOf } from "./call.ts";
import type { ToolContext } from "./context.ts";
import type { Tool } from "./tools.ts";

export function createServer(context: ToolContext, tools: [string, Tool][]): McpServer {
  const server = new McpServer(
    { name: "vibebox", version: packageVersion() },
    {
      capabilities: { logging: {} },
      instructions: "These tools work in a Linux VM that sees one project and nothing else of the host.",
    },
  );
  for (const [name, tool] of tools) {
    const { description, annotations, output: outputSchema } = tool;
    server.registerTool(
      name,
      { description, annotations, inputSchema: inputSchemaOf(tool), outputSchema },
      (input, extra) => callTool(context, tool, { name, arguments: input }, extra),
    );
  }
  // The library's own handler would reject an invalid call before the call reached the audit log.
  if (tools.length)
    server.server.setRequestHandler(CallToolRequestSchema, ({ params }, extra) =>
      callTool(context, new Map(tools).get(params.name), params, extra),
    );
  server.registerResource(
    "plan",
    "vibebox://plan",
    { description: "What the sandbox can see and reach", mimeType: "application/json" },
    async ({ href }) => ({
      contents: [
        { uri: href, mimeType: "application/json", text: JSON.stringify(await explain(context.project), null, 2) },
      ],
    }),
  );
  const logs = new ResourceTemplate("vibebox://jobs/{id}/log", {
    list: async () => ({
      resources: (await context.jobs.list()).map(({ id, name }) => ({
        uri: `vibebox://jobs/${id}/log`,
        name: `job ${name ?? id}`,
      })),
    }),
  });
  server.registerResource(
    "job-log",
    logs,
    { description: "A job's events, as JSON lines", mimeType: "application/x-ndjson" },
    async ({ href }, { id }) => {
      let text = "";
      for await (const event of context.jobs.events(String(id), { follow: false }))
        text += `${JSON.stringify(event)}\n`;
      return { contents: [{ uri: href, mimeType: "application/x-ndjson", text }] };
    },
  );
  return server;
}
