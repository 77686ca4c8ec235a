import { duplexPair } from "node:stream";
import { Link } from "../../src/link/link.ts";

/** The two ends of a link, and the callee's raw stream. */
export function linkPair() {
  const [one, other] = duplexPair();
  return { host: new Link(one, "caller", 65536), guest: new Link(other, "callee", 65536), raw: other };
}
