import { defineConfig } from "vitest/config";

const vm = {
  globalSetup: "tests/support/setup-vm.ts",
  testTimeout: 240_000,
  hookTimeout: 240_000,
  maxWorkers: 2,
};

const projects = {
  default: [
    { test: { name: "unit", include: ["tests/unit/*.test.ts"], testTimeout: 180_000, hookTimeout: 60_000 } },
    {
      test: {
        name: "host",
        include: ["tests/host/*.test.ts"],
        globalSetup: "tests/support/setup-host.ts",
        testTimeout: 120_000,
        hookTimeout: 120_000,
      },
    },
    {
      test: {
        ...vm,
        name: "vm",
        include: [`tests/{contract,${process.platform === "darwin" ? "apple" : "vm"}}/*.test.ts`],
        sequence: { groupOrder: 1 },
      },
    },
  ],
  apple: [{ test: { ...vm, name: "apple", include: ["tests/{contract,apple}/*.test.ts"] } }],
  arm64: [{ test: { ...vm, name: "arm64", include: ["tests/contract/exec.test.ts"] } }],
  cluster: [
    {
      test: {
        ...vm,
        name: "cluster",
        include: ["tests/cluster/*.test.ts"],
        globalSetup: "tests/cluster/setup.ts",
        testTimeout: 600_000,
        maxWorkers: 1,
      },
    },
  ],
  hosts: [
    { test: { ...vm, name: "hosts", include: ["tests/hosts/*.test.ts"], testTimeout: 3_600_000, maxWorkers: 1 } },
  ],
  slow: [{ test: { ...vm, name: "slow", include: ["tests/slow/*.test.ts"], testTimeout: 3_600_000, maxWorkers: 1 } }],
};

projects.long = projects.default;

// See tests/support/long.ts.
const tags = [{ name: "long", timeout: 900_000 }];

export default defineConfig({
  test: {
    // Deleting the images and the disks takes a while.
    teardownTimeout: 300_000,
    maxWorkers: 3,
    projects: projects[process.env.VIBEBOX_TEST_SUITE ?? "default"].map(({ test }) => ({ test: { ...test, tags } })),
    reporters: ["default", "./tests/support/summary.ts"],
  },
});
