// The small requests that guestd carries out itself, without starting a process. native/guest/control.c has the other side.

export type GuestRequest =
  /** `mode` is in octal. A seed is written only if the file is missing or empty, and is the user's to change. */
  | { type: "write" | "seed"; path: string; mode: string; text: string }
  /** Does nothing if the file already contains that text. */
  | { type: "append"; path: string; text: string }
  /** Makes a symlink. An empty target removes it. */
  | { type: "link"; path: string; target: string }
  /** Mounts a virtiofs share. */
  | { type: "mount"; tag: string; path: string }
  /** A rebind does nothing if something is mounted at the path already. */
  | { type: "bind" | "rebind"; source: string; path: string }
  /** Makes the mount at this path read-only, so that an open for writing fails at once. */
  | { type: "read-only"; path: string }
  /** Mounts the file server's shares. After "abort-shares", every use of them fails. */
  | { type: "mount-shares"; path: string }
  | { type: "abort-shares" }
  /** "folder" makes a folder that the user owns. "check" fails unless the path exists, and gives its change time. */
  | { type: "folder" | "check"; path: string }
  /** Ends a terminal's command, whose process id is in that file, as if its client had died. */
  | { type: "end-session"; path: string; isShell: boolean }
  | { type: "clock"; timeMs: number }
  /** Both reseed the random generator. "mount-disk" comes once after a boot; "wake" lets the guest use the network. */
  | { type: "mount-disk" | "wake"; seedHex: string }
  /** "sleep" flushes all files and closes all connections, before a suspend. */
  | { type: "sync" | "sleep" | "poweroff" | "systemd" };

/** The request as it goes over the link. */
export function fieldsOf(request: GuestRequest): string[] {
  switch (request.type) {
    case "write":
    case "seed":
      return [request.type, request.path, request.mode, request.text];
    case "append":
      return [request.type, request.path, request.text];
    case "link":
      return [request.type, request.path, request.target];
    case "mount":
      return [request.type, request.tag, request.path];
    case "bind":
    case "rebind":
      return [request.type, request.source, request.path];
    case "read-only":
    case "mount-shares":
    case "folder":
    case "check":
      return [request.type, request.path];
    case "end-session":
      return [request.type, request.path, request.isShell ? "shell" : "command"];
    case "clock":
      return [request.type, String(request.timeMs)];
    case "mount-disk":
    case "wake":
      return [request.type, request.seedHex];
    default:
      return [request.type];
  }
}
