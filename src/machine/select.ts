import type { Driver } from "./driver.ts";
import { qemuDriver } from "./qemu/driver.ts";

export const hostDriver = (): Driver => qemuDriver;
