import { spawnSync } from "node:child_process";
import { build } from "esbuild";
import { expect, it } from "vitest";

it("a command whose work can never end fails, and says so", async () => {
  const contents = 'require("./src/cli/process.ts").exitAfter(new Promise(() => {}), { code: 1 })';
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: "." },
    bundle: true,
    platform: "node",
    write: false,
  });
  const { status, stderr } = spawnSync(process.execPath, { input: outputFiles[0].text, encoding: "utf8" });
  expect([status, stderr]).toEqual([1, expect.stringContaining("stopped before it had finished")]);
});
