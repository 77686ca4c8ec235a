import fs from "node:fs";

/** Puts a notify-send on the home's PATH that records its text. Returns a function that reads the record. */
export function recordNotifications(home) {
  home.write({
    notifications: "",
    "bin/notify-send": `#!/bin/sh\nprintf '%s\\n' "$2" >>${home.path("notifications")}\n`,
  });
  fs.chmodSync(home.path("bin/notify-send"), 0o755);
  home.env.PATH = `${home.path("bin")}:${home.env.PATH}`;
  return () => home.read("notifications").split("\n").filter(Boolean);
}
