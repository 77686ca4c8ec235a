// Checked-in files that are made from the source. `npx vitest run --project unit -u` makes them again.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { Extractor, ExtractorConfig } from "@microsoft/api-extractor";
import { expect, it } from "vitest";
import { z } from "zod";
import { configSchema } from "../../src/config/schema.ts";
import { folderWith } from "../support/unit.ts";

it("keeps the public API as api/vibebox.d.ts reports it", async () => {
  const report = path.join(folderWith(), "vibebox.d.ts");
  const config = ExtractorConfig.prepare({
    configObject: {
      projectFolder: path.resolve("."),
      mainEntryPointFilePath: "dist/sdk/index.d.ts",
      compiler: { overrideTsconfig: { compilerOptions: { target: "es2022", module: "node16", types: ["node"] } } },
      dtsRollup: { enabled: true, untrimmedFilePath: report },
      newlineKind: "lf",
    },
    configObjectFullPath: undefined,
    packageJsonFullPath: path.resolve("package.json"),
  });
  expect(Extractor.invoke(config).errorCount).toBe(0);
  await expect(fs.readFileSync(report, "utf8")).toMatchFileSnapshot("../../api/vibebox.d.ts");
  const exported = execFileSync(process.execPath, ["-p", 'Object.keys(require("./")).sort().join()'], {
    encoding: "utf8",
  });
  expect(exported.trim()).toBe("VibeboxError,listSessions,openFork,openProject,openSandbox,openThrowawaySandbox");
});

it("keeps vibebox.schema.json as the validator describes itself", async () => {
  const schema = { title: "vibebox.toml", ...z.toJSONSchema(configSchema, { io: "input", target: "draft-7" }) };
  await expect(`${JSON.stringify(schema, null, 2)}\n`).toMatchFileSnapshot("../../vibebox.schema.json");
});
