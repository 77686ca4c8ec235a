// Prints the JSON Schema of vibebox.toml: node scripts/schema.mjs >vibebox.schema.json
import { createRequire } from "node:module";

const require = createRequire(import.meta.url);
const { configSchema } = require("../dist/config/schema.js");
console.log(
  JSON.stringify(
    { title: "vibebox.toml", ...require("zod").toJSONSchema(configSchema, { io: "input", target: "draft-7" }) },
    null,
    2,
  ),
);
