// Starts a real one-node cluster without root, for the tests and the benchmark. See node.sh.
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

export const IMAGE = `vibebox-runner:${JSON.parse(fs.readFileSync("package.json", "utf8")).version}`;

const PACKAGES = ["kubernetes-server=1.34", "kubernetes-node=1.34", "kubernetes-client=1.34", "etcd"];
const NAMESPACES = [
  "--map-auto",
  "--map-root-user",
  "-n",
  "-m",
  "-p",
  "-u",
  "-i",
  "-f",
  "--kill-child",
  "--mount-proc",
];

/** A server that passes each connection on to `target`. While `isOffline` is set, it passes none. */
export async function forward(address, target) {
  const sockets = new Set();
  const link = {
    isOffline: false,
    cut: () => sockets.forEach((socket) => void socket.destroy()),
    bytesSent: () => [...sockets].reduce((sum, { bytesRead }) => sum + bytesRead, 0),
  };
  const server = net.createServer({ noDelay: true }, (near) => {
    if (link.isOffline) return void near.destroy();
    const far = net.connect(target);
    sockets.add(near.on("close", () => sockets.delete(near) && far.destroy()));
    for (const socket of [near, far]) socket.unref().on("error", () => near.destroy());
    near.pipe(far).pipe(near);
  });
  await once(server.unref().listen(address), "listening");
  return Object.assign(link, { port: server.address().port });
}

/** Returns the way to the API server from this host's loopback, and a kubeconfig whose context "test" uses it. */
export async function connect({ folder }, token) {
  const link = await forward({ host: "127.0.0.1", port: 0 }, path.join(folder, "api.sock"));
  const cluster = {
    server: `https://127.0.0.1:${link.port}`,
    "certificate-authority": path.join(folder, "apiserver.crt"),
  };
  const kubeconfig = JSON.stringify({
    ...{ apiVersion: "v1", kind: "Config", "current-context": "test" },
    clusters: [{ name: "test", cluster }],
    users: [{ name: "test", user: { token } }],
    contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
  });
  return Object.assign(link, { kubeconfig });
}

/** As the administrator. */
export async function kubectl({ folder, programs }, ...args) {
  const own = ["--kubeconfig", path.join(folder, "admin.json"), "--cache-dir", path.join(folder, "kubectl")];
  return (
    await promisify(execFile)(path.join(programs, "kubectl"), [...own, ...args], { maxBuffer: 1e8 })
  ).stdout.trim();
}

/** Makes a namespace in which the user "developer" has exactly the Role that the docs give. */
export async function addNamespace(cluster, name) {
  const role = path.join(cluster.folder, "role.yaml");
  fs.writeFileSync(role, /```yaml\n(apiVersion: rbac[^`]+)```/.exec(fs.readFileSync("docs/kubernetes.md", "utf8"))[1]);
  await kubectl(cluster, "create", "namespace", name);
  await kubectl(cluster, "-n", name, "apply", "-f", role);
  await kubectl(cluster, "-n", name, "create", "rolebinding", "vibebox", "--role=vibebox", "--user=developer");
  await kubectl(cluster, "-n", name, "wait", "--for=create", "serviceaccount/default");
}

/** What the user "developer" has asked of the API server in a namespace, each as "verb resource". */
export const requestsIn = ({ folder }, namespace) =>
  fs
    .readFileSync(path.join(folder, "audit.log"), "utf8")
    .split("\n")
    .filter((line) => line.includes(`/namespaces/${namespace}/`))
    .map((line) => JSON.parse(line))
    .filter(({ requestURI }) => !requestURI.includes("dryRun"))
    .map(({ verb, objectRef }) => `${verb} ${objectRef.subresource ?? objectRef.resource}`);

/** `command` is the installed vibebox, which exports the runner's image. Pods can reach the npm `registry`. */
export async function startCluster({ root, command, registry }, env) {
  const cluster = { folder: path.join(root, "cluster"), programs: path.join(root, "kubernetes/bin") };
  const inFolder = (name) => path.join(cluster.folder, name);
  fs.mkdirSync(cluster.folder);
  execFileSync(
    "micromamba",
    ["create", "-qy", "-p", path.dirname(cluster.programs), "--override-channels", "-c", "conda-forge", ...PACKAGES],
    { env: { ...process.env, MAMBA_ROOT_PREFIX: path.join(root, "mamba") } },
  );
  execFileSync(command, ["image", "export", "--oci", inFolder("runner.tar")], { env, stdio: "pipe" });
  const { hostname, port } = new URL(registry);
  await forward(inFolder("registry.sock"), { host: hostname, port: Number(port || 443) });
  fs.writeFileSync(inFolder("admin.json"), (await connect(cluster, "fake-admin")).kubeconfig);

  const log = fs.openSync(inFolder("node.log"), "a");
  const node = spawn("unshare", [...NAMESPACES, "sh", "tests/cluster/node.sh", cluster.folder, hostname], {
    env: { PATH: `${cluster.programs}:/usr/sbin:/usr/bin:/sbin:/bin`, HOME: cluster.folder },
    stdio: ["ignore", log, log],
  });
  const exited = once(node, "exit");
  const stop = () => node.kill("SIGKILL") && exited;
  for (const deadline = Date.now() + 300_000; !fs.existsSync(inFolder("ready")); await sleep(200)) {
    if (node.exitCode === null && Date.now() < deadline) continue;
    await stop();
    throw new Error(`the cluster did not start:\n${execFileSync("sh", ["-c", "tail *.log"], { cwd: cluster.folder })}`);
  }
  return { cluster, stop };
}
