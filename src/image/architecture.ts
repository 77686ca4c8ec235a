import { VibeboxError } from "../support/errors.ts";

export interface Architecture {
  debian: "amd64" | "arm64";
  node: "x64" | "arm64";
  gnu: "x86_64" | "aarch64";
  qemuPackage: string;
}

const KNOWN: Record<string, Architecture> = {
  x64: { debian: "amd64", node: "x64", gnu: "x86_64", qemuPackage: "qemu-system-x86" },
  arm64: { debian: "arm64", node: "arm64", gnu: "aarch64", qemuPackage: "qemu-system-arm" },
};

/** The guest has the host's architecture. */
export function architecture(): Architecture {
  const known = KNOWN[process.arch];
  if (!known)
    throw new VibeboxError("host_unready", `vibebox needs an x86-64 or arm64 host, and this is ${process.arch}`);
  return known;
}
