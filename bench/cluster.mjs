// Jobs on the tests' one-node cluster, which shares this host's processors.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { addNamespace, connect, IMAGE, requestsIn, startCluster } from "../tests/cluster/cluster.mjs";
import { command, fill, median, mediansInTurn, project, report, root, row, sleep, trivialJob } from "./harness.mjs";

const ON = ["--on", "lab"];

function writeInHome(name, text) {
  const file = path.join(process.env.HOME, name);
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(file, text);
}

const lastJob = (box) => JSON.parse(box.output("job", "list", "--json")).at(-1).id;

/** The upload, from its first line in the log until the pod has taken the project in, and all of `job run`. */
async function uploadOf(files) {
  const box = project(`upload-${files}`);
  fill(box.dir, files);
  const uploads = [];
  const whole = await median(3, async () => {
    const seconds = await box("job", "run", ...ON, "--", "true");
    const returnedMs = Date.now();
    await box("job", "wait", lastJob(box));
    const events = box.output("job", "logs", lastJob(box), "--json").trim().split("\n");
    const { time } = JSON.parse(events.find((event) => event.includes("uploading the project")));
    uploads.push((returnedMs - Date.parse(time)) / 1000);
    return seconds;
  });
  return { whole, upload: await median(3, (at) => uploads[at]) };
}

async function measure(cluster) {
  const box = project("cluster");
  await box("exec", "true");
  await box("stop");
  const [there, here] = await mediansInTurn(
    3,
    () => trivialJob(box, ...ON),
    () => trivialJob(box),
  );
  report("a trivial job on the cluster, to its result", there, "a local one", here);
  row("its requests to the API server", Math.round(requestsIn(cluster, "bench").length / 3));

  const [few, many] = [await uploadOf(2000), await uploadOf(20_000)];
  report("uploading 2,000 files", few.upload);
  report("uploading 20,000 files", many.upload, "2,000 files", few.upload);
  report("`job run` returns, 2,000 files", few.whole);
  report("`job run` returns, 20,000 files", many.whole, "2,000 files", few.whole);

  await box("job", "run", ...ON, "--", "sleep", "600");
  await sleep(30_000);
  const pid = execFileSync("pgrep", ["-f", `follower\\.js.* ${lastJob(box)}$`], { encoding: "utf8" }).trim();
  const kilobytes = Number(/^Pss: +(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/smaps_rollup`, "utf8"))[1]);
  row("a running job's process on the host: memory", `${Math.round((kilobytes * 1024) / 1e6)} MB`);
  await box("job", "cancel", "--all");
}

export async function measureCluster() {
  const { cluster, stop } = await startCluster({ root, command, registry: process.env.npm_config_registry });
  try {
    await addNamespace(cluster, "bench");
    process.env.KUBECONFIG = path.join(process.env.HOME, "kubeconfig");
    writeInHome("kubeconfig", (await connect(cluster, "fake-developer")).kubeconfig);
    writeInHome(
      ".config/vibebox/config.toml",
      `clusters.lab = { context = "test", namespace = "bench", image = "${IMAGE}" }`,
    );
    await measure(cluster);
  } finally {
    await stop();
  }
}
