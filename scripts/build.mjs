// Compiles src/ into dist/. Also npm's `prepare` step, so it must work in a bare clone.
import { execFileSync } from "node:child_process";
import { existsSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const options = { cwd: root, stdio: ["ignore", 2, 2] };
const compiler = "node_modules/typescript/bin/tsc";

// `npm install -g git+…` passes "global" on to its own install in the clone, which then gets no packages.
if (!existsSync(`${root}/${compiler}`)) {
  execFileSync(
    "npm",
    ["ci", "--global=false", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund"],
    options,
  );
}
rmSync(`${root}/dist`, { recursive: true, force: true });
execFileSync(process.execPath, [compiler], options);
