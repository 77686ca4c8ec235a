// Checked-in files that are made from the source. `npx vitest run --project unit -u` makes them again.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { expect, it } from "vitest";
import { z } from "zod";
import { configSchema } from "../../src/config/schema.ts";

it("keeps the public API as api/vibebox.d.ts reports it", async () => {
  const read = (name) => fs.readFileSync(`dist/${name}.d.ts`, "utf8");
  const errors = read("support/errors").match(/^export (type ErrorCode .*|declare class VibeboxError [^}]*\})/gm);
  const report = [read("sdk/index"), read("support/api"), ...errors]
    .join("\n")
    .replace(/^.*(from "\.|export \{ VibeboxError).*\n/gm, "");
  await expect(`${report}\n`).toMatchFileSnapshot("../../api/vibebox.d.ts");
  const exported = execFileSync(process.execPath, ["-p", 'Object.keys(require("./")).sort().join()'], {
    encoding: "utf8",
  });
  expect(exported.trim()).toBe("VibeboxError,listSessions,openProject,openSandbox,openThrowawaySandbox");
});

it("keeps vibebox.schema.json as the validator describes itself", async () => {
  const schema = { title: "vibebox.toml", ...z.toJSONSchema(configSchema, { io: "input", target: "draft-7" }) };
  await expect(`${JSON.stringify(schema, null, 2)}\n`).toMatchFileSnapshot("../../vibebox.schema.json");
});
