import { run } from "../support/processes.ts";

let asked: Promise<string | undefined> | undefined;

/** The registry that the user's own npm uses, without any credentials. No project's .npmrc has a say. */
export function npmRegistry(): Promise<string | undefined> {
  asked ??= run("host_unready", "npm", ["config", "get", "registry", "--no-update-notifier", "--logs-max=0"])
    .then((output) => {
      const { origin, pathname } = new URL(output.trim());
      return origin + pathname;
    })
    .catch(() => undefined);
  return asked;
}
