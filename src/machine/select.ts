import { appleDriver } from "./apple/driver.ts";
import type { Driver } from "./driver.ts";
import { qemuDriver } from "./qemu/driver.ts";

export const hostDriver = (): Driver =>
  process.platform === "darwin" || process.env.VIBEBOX_TEST_BRIDGE ? appleDriver : qemuDriver;
