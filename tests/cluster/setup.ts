// Installs the package and starts the cluster, once for all its tests.
import fs from "node:fs";
import path from "node:path";
import { testEnvironment } from "../support/environment.ts";
import { installSuite, removeSuite } from "../support/install.ts";
import { startCluster } from "./cluster.mjs";

export default async function setup({ provide }) {
  const installed = installSuite();
  const suite = { ...installed, cache: process.env.VIBEBOX_TEST_CACHE ?? path.join(installed.root, "cache") };
  const home = fs.mkdtempSync(path.join(suite.root, "home-"));
  const { cluster, stop } = await startCluster(suite, testEnvironment(suite, home));
  provide("suite", { ...suite, cluster });
  return () => stop().then(() => removeSuite(suite.root));
}
