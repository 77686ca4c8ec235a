import { defineConfig } from "vitest/config";

// One VM file at a time: under emulation, a guest wants all the cores.
const vm = {
  globalSetup: "tests/support/install.ts",
  testTimeout: 240_000,
  hookTimeout: 240_000,
  fileParallelism: false,
};

const projects = {
  default: [
    { test: { name: "unit", include: ["tests/unit/*.test.ts"], testTimeout: 60_000 } },
    { test: { ...vm, name: "vm", include: ["tests/{contract,vm}/*.test.ts"], sequence: { groupOrder: 1 } } },
  ],
};

export default defineConfig({
  test: {
    projects: projects[process.env.VIBEBOX_TEST_SUITE ?? "default"],
    reporters: ["default", "./tests/support/summary.ts"],
  },
});
