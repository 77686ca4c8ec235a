// A dev container beside the plain guest. Needs Debian's docker-registry.
import path from "node:path";
import { debianTree, startRegistry } from "../tests/support/registry.mjs";
import { mediansInTurn, project, report, root, waitForSystemd } from "./harness.mjs";

export async function measureContainer() {
  const registry = await startRegistry(path.join(root, "registry"));
  try {
    await registry.push("base", debianTree("--variant=essential"));
    const { port } = registry;
    const boxes = [
      project(
        "container",
        `box.image = "host.vibebox.internal:${port}/base"`,
        `network.host_ports = [${port}]`,
        'network.deny = ["containers.dev"]',
      ),
      project("plain"),
    ];
    await boxes[0]("allow");
    await boxes[0]("exec", "test", "-e", "/.dockerenv");
    await waitForSystemd(boxes[1]);
    const exec = await mediansInTurn(21, ...boxes.map((box) => () => box("exec", "true")));
    report("`exec true` in a dev container", exec[0], "the plain guest", exec[1], 1.5);
    const resume = await mediansInTurn(7, ...boxes.map((box) => () => box("stop").then(() => box("exec", "true"))));
    report("a resume with a dev container", resume[0], "the plain guest", resume[1], 1.5);
  } finally {
    registry.stop();
  }
}
