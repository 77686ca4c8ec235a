// What `job run --on` checks before a cluster has answered. tests/cluster/ has a real cluster.
import { once } from "node:events";
import net from "node:net";
import { describe, expect, it } from "vitest";
import { Home } from "../support/project.ts";

const RUN = ["job", "run", "--on", "lab", "--", "true"];
const LAB = '[clusters.lab]\ncontext = "test"\nnamespace = "jobs"\nimage = "runner:1"\n';

/** It stands for a server that cannot be reached, and counts the attempts. */
let connections = 0;
const server = net.createServer((socket) => ++connections && socket.destroy());
await once(server.unref().listen(0, "127.0.0.1"), "listening");

const kubeconfig = (host) => `apiVersion: v1
kind: Config
clusters: [{ name: test, cluster: { server: "https://${host}:${server.address().port}" } }]
users: [{ name: test, user: { token: fake-token } }]
contexts: [{ name: test, context: { cluster: test, user: test } }]
`;

const home = new Home({ TOKEN: "fake-key", CLAUDE_CODE_OAUTH_TOKEN: "sk-ant-oat01-fake" });
const configure = (config = LAB, kube = kubeconfig("127.0.0.1")) =>
  home.write({ ".config/vibebox/config.toml": config, ".kube/config": kube });

describe("`job run --on`", () => {
  const project = home.project("app");

  it.each([
    ["no clusters", "", undefined, /no cluster "lab".*\n.*\[clusters\.NAME\]/],
    ["another cluster", LAB.replace("lab", "work"), undefined, /The clusters are work/],
    ["no image", LAB.replace(/image.*/, ""), undefined, /config\.toml:1: clusters\.lab\.image is missing/],
    ["a misspelt required key", LAB.replace("namespace", "namspace"), undefined, /toml:3.*Did you mean "namespace"/s],
    ["a bad namespace", LAB.replace("jobs", "My Jobs"), undefined, /config\.toml:3.*namespace/],
    ["a misspelt key", `${LAB}max_paralel = 2`, undefined, /Did you mean "max_parallel"/],
    ["a misspelt inner key", `${LAB}resources.limit.cpu = 2`, undefined, /Did you mean "limits"/],
    ["an unknown context", LAB.replace('"test"', '"other"'), undefined, /has no context "other"/],
    ["a broken kubeconfig", LAB, "users: [{ token: fake-token", /is not a valid kubeconfig/],
    ["a server that is down", LAB, undefined, /could not reach the cluster lab at https:\/\/127\.0\.0\.1/],
    ["a kubeconfig from Windows", LAB, `\ufeff${kubeconfig("127.0.0.1").replaceAll("\n", "\r\n")}`, /could not reach/],
  ])("names the cause, and makes no job, with %s", async (_name, config, kube, cause) => {
    configure(config, kube);
    const { code, stderr } = await project.run(RUN);
    expect([code, stderr]).toEqual([1, expect.stringMatching(cause)]);
    expect(stderr).not.toContain("fake-token");
    configure();
    expect(await project.json("job", "list")).toEqual([]);
  });

  it("takes no cluster from a project's own file", async () => {
    configure("");
    expect(await home.project("own", LAB).run(RUN)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/vibebox\.toml.*clusters.*your own config/s),
    });
  });

  it("asks before it sends a secret, and again for another namespace or server", async () => {
    const secrets = ["TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"].map((name) => `secrets.${name} = ["api.example.com"]`);
    const project = home.project("secrets", ...secrets);
    await project.ok("allow");
    for (const [config, host, place] of [
      [LAB, "127.0.0.1", "jobs of the cluster at https://127.0.0.1"],
      [LAB.replace("jobs", "shared"), "127.0.0.1", "shared of the cluster at https://127.0.0.1"],
      [LAB, "localhost", "jobs of the cluster at https://localhost"],
    ]) {
      configure(config, kubeconfig(host));
      connections = 0;
      const { stderr } = await project.run(RUN);
      expect([stderr, connections]).toEqual([expect.stringContaining(`TOKEN to the namespace ${place}`), 0]);
      expect(stderr).not.toContain("OAUTH");
      await project.ok("allow");
      expect((await project.run(RUN)).stderr).toContain("could not reach");
      expect(connections).toBeGreaterThan(0);
    }
  });
});

it("reads no kubeconfig until a cluster is used, as by `doctor`", async () => {
  configure(LAB, "{ broken");
  const project = home.project("local");
  await project.endedJob();
  expect(await project.run(["job", "list"])).toMatchObject({ code: 0, stderr: "" });
  expect((await project.run(["doctor"])).stdout).toMatch(/cluster lab.*is not a valid kubeconfig/);
});
