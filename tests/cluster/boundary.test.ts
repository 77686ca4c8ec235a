// What reaches the cluster, the pod and the guest, and what does not.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import https from "node:https";
import path from "node:path";
import { describe, expect, it } from "vitest";
import { issue, newAuthority } from "../../src/network/authority.ts";
import { TICK } from "../support/jobs.ts";
import { call, scriptedModel } from "../support/model.ts";
import { Home, suite } from "../support/project.ts";
import { newUser, ON, serveInNode } from "./user.ts";

const HOST = "api.example.com";
const KEY = "fake-key-0123456789abcdef";
const LOGIN = "sk-ant-oat01-fake-subscription";
const authority = await newAuthority("test");
const seen = [];
const model = scriptedModel(seen);
const service = https.createServer(await issue(authority, HOST), (request, response) =>
  request.url === "/" ? response.end(`key ${request.headers.authorization === KEY}\n`) : model(request, response),
);
await serveInNode("service.sock", service);
const { NODE_EXTRA_CA_CERTS } = new Home().trust(authority.cert).env;

describe("a job's pod", () => {
  it("gets approved secrets, which the guest can use and never sees, and nothing else of the host's", async () => {
    const user = await newUser("secrets", {
      env: { NODE_EXTRA_CA_CERTS, TOKEN: KEY, CLAUDE_CODE_OAUTH_TOKEN: LOGIN, DISGUISED: LOGIN },
      lines: [
        'box.hide = [".env"]',
        'box.mounts = ["~/notes:/notes:read-only"]',
        'network.mode = "allowlist"',
        `network.allow = ["${HOST}"]`,
        ...["TOKEN", "CLAUDE_CODE_OAUTH_TOKEN", "DISGUISED"].map((name) => `secrets.${name} = ["${HOST}"]`),
      ],
    });
    const { project, admin, home } = user;
    home.write({ "notes/note": "marker-of-a-mount", ".claude/.credentials.json": LOGIN });
    project.write({ ".env": "marker-of-a-hidden-file", shown: "marker-of-the-project" }).commitAll();
    await project.ok("allow");
    const script = `env >seen; curl -sS -H "Authorization: $TOKEN" https://${HOST}/; sudo ls /run/secrets 2>&1 || true
      curl -sS https://other.example.com/ 2>/dev/null || echo refused; sync; ${TICK}`;
    const run = ["job", "run", "--name", "secret", ...ON, "--", "bash", "-ec", script];
    expect(await project.run(run)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("send the value of TOKEN to the namespace secrets"),
    });
    expect(user.requests()).toEqual([]);

    await project.ok("allow");
    const { code, stderr } = await project.run(run);
    expect(code, stderr).toBe(0);
    for (const said of ["the sandbox's disk", home.path("notes"), "DISGUISED is a subscription's", "compressed to"])
      expect(stderr).toContain(said);
    await user.untilTick("secret");
    expect(await user.output("secret")).toMatch(/^key true\n.*No such file.*\nrefused\ntick/);
    expect(await project.ok("job", "diff", "secret")).toMatch(new RegExp(`^\\+TOKEN=(?!${KEY})`, "m"));
    expect(JSON.stringify(await user.events("secret"))).toMatch(/emulat/);

    const { items } = JSON.parse(await admin("get", "jobs,secrets,pods", "-o", "json"));
    const [job, secret, pod] = items;
    expect(secret.data).toEqual({ TOKEN: btoa(KEY) });
    expect(secret.metadata.ownerReferences).toMatchObject([{ uid: job.metadata.uid }]);
    expect(JSON.stringify(items)).not.toContain(KEY);
    const inPod = (script) => admin("exec", pod.metadata.name, "--", "sh", "-c", script);
    expect(await inPod("ls /run/secrets; id -u; cat /proc/self/status")).toMatch(/^vibebox\n1000\n.*CapBnd:\t0+\n/s);
    const everything = await inPod("tar -c --exclude='*.qcow2' --exclude=.cache $HOME /tmp 2>/dev/null | tr -d '\\0'");
    expect(everything).toContain("marker-of-the-project");
    for (const absent of ["marker-of-a-", LOGIN, KEY]) expect(everything.includes(absent), absent).toBe(false);

    await project.ok("job", "discard", "secret");
    await user.nothingLeft();
  });

  it("downloads the real Claude Code, whose messages, tool calls and receipt come back", async () => {
    const user = await newUser("agent", {
      env: { NODE_EXTRA_CA_CERTS, ANTHROPIC_AUTH_TOKEN: KEY },
      lines: [
        `box.env = ["ANTHROPIC_BASE_URL=https://${HOST}", "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1"]`,
        `secrets.ANTHROPIC_AUTH_TOKEN = ["${HOST}"]`,
        `network.allow = ["${HOST}"]`,
        'box.tools = ["claude"]',
        "box.ram_mb = 2048",
      ],
    });
    const run = ["job", "run", ...ON, "--agent", "claude", call("Bash", { command: "touch made" })];
    for (const step of [["allow"], run, ["allow"]]) await user.project.run(step);
    const id = (await user.project.ok(...run)).trim();
    const result = await user.result(id);
    const events = await user.events(id);
    expect(result, JSON.stringify(events)).toMatchObject({ message: "all done", filesChanged: ["made"] });
    expect(events).toContainEqual(expect.objectContaining({ type: "tool", name: "Bash" }));
    expect(seen.at(-1).headers.authorization).toBe(`Bearer ${KEY}`);
    expect(await user.project.json("turns", "--fork", id)).toMatchObject([
      { onCluster: true, files: [{ path: "made" }], hosts: [{ host: HOST }], secrets: ["ANTHROPIC_AUTH_TOKEN"] },
    ]);
  });
});

describe("the runner's image", () => {
  it("has no key, login or agent", () => {
    const archive = path.join(suite.cluster.folder, "runner.tar");
    const script = `for blob in $(tar -tf "$0"); do tar -xOf "$0" $blob | tar -tz 2>/dev/null; done; true`;
    const names = execFileSync("sh", ["-c", script, archive], { encoding: "utf8", maxBuffer: 1e8 }).split("\n");
    expect(names).toContain("usr/lib/vibebox/package/dist/jobs/pod.js");
    expect(
      names.filter((name) => /^(root|home|var\/lib\/vibebox)\/.|id_ed25519|\.npmrc$|@anthropic-ai|@openai/.test(name)),
    ).toEqual([]);
    expect(fs.statSync(archive).size).toBeLessThan(1e9);
  });
});
