// Swaps placeholders for secrets on the way out, and blanks the secrets on the way back.
import { Transform } from "node:stream";
import type { Exchange, Headers } from "./relay.ts";

export interface Secret {
  placeholder: string;
  value: string;
}

const LIVE_FLUSH_MS = 100;

/** `sent` is each form in which a secret went out. */
export function substitute(headers: Headers, secrets: readonly Secret[]): { headers: Headers; sent: string[] } {
  const sent = new Set<string>();
  const swap = (text: string): string =>
    secrets.reduce((result, { placeholder, value }) => {
      if (result.includes(placeholder)) sent.add(value);
      return result.replaceAll(placeholder, () => value);
    }, text);
  const swapBasic = (text: string): string => {
    const [, scheme, encoded] = /^(basic +)([\w+/=]+)$/i.exec(text) ?? [];
    const login = Buffer.from(encoded ?? "", "base64").toString("latin1");
    const real = swap(login);
    if (real === login) return swap(text);
    const token = Buffer.from(real, "latin1").toString("base64");
    sent.add(token.replace(/=+$/, ""));
    return `${scheme}${token}`;
  };
  return { headers: headers.map((text, at) => (at % 2 ? swapBasic(text) : text)), sent: [...sent] };
}

/** How many bytes at the end of `text` could be the start of `needle`. */
function unfinished(text: string, needle: string): number {
  for (let length = Math.min(needle.length - 1, text.length); length > 0; length--) {
    if (text.endsWith(needle.slice(0, length))) return length;
  }
  return 0;
}

/** Stars of the same length take each needle's place, so that lengths and frames stay true. */
export function censorOf(needles: readonly string[]): NonNullable<Exchange["censor"]> {
  const text = (value: string): string =>
    needles.reduce((result, needle) => result.replaceAll(needle, "*".repeat(needle.length)), value);
  const stream = (live: boolean): Transform => {
    let held = "";
    let timer: NodeJS.Timeout | undefined;
    const release = (length: number): void => {
      if (length) transform.push(Buffer.from(held.slice(0, length), "latin1"));
      held = held.slice(length);
    };
    const transform = new Transform({
      transform(chunk: Buffer, _encoding, done) {
        clearTimeout(timer);
        held = text(held + chunk.toString("latin1"));
        release(held.length - Math.max(0, ...needles.map((needle) => unfinished(held, needle))));
        // In a conversation, the other side may be waiting for the very bytes held back.
        if (live && held) timer = setTimeout(() => release(held.length), LIVE_FLUSH_MS);
        done();
      },
      flush(done) {
        clearTimeout(timer);
        release(held.length);
        done();
      },
    });
    return transform;
  };
  return { text, stream };
}
