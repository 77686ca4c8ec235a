// Rules for the agents' logins: which of two copies should replace the other, and which tokens are a login. No I/O.
import { parseJsonObject } from "../support/json.ts";
import type { LoginFormat } from "./agents.ts";

const fieldOf = (login: unknown, field: string): unknown =>
  field.split(".").reduce((value, key) => Object(value)[key], login);

/** 3: a complete set of tokens. 2: part of a set. 1: some text, in an unknown format. 0: nothing. */
function completenessOf({ tokens }: LoginFormat, login: object | undefined): number {
  const has = (field: string): boolean => typeof fieldOf(login, field) === "string" && fieldOf(login, field) !== "";
  if (tokens.some((fields) => fields.every(has))) return 3;
  if (tokens.flat().some(has)) return 2;
  return Object.values(login ?? {}).some((value) => value && typeof value === "string") ? 1 : 0;
}

/** Returns NaN if the login has no timestamp. */
function timeOf({ time }: LoginFormat, login: object | undefined): number {
  const value = fieldOf(login, time);
  return typeof value === "number" ? value : Date.parse(String(value));
}

export interface Logins {
  host: Buffer | undefined;
  guest: Buffer | undefined;
  /** The contents when both sides were last in sync. */
  agreed: Buffer | undefined;
}

const isSame = (one: Buffer | undefined, other: Buffer | undefined): boolean =>
  one && other ? one.equals(other) : one === other;

/** The side whose copy both should have. Undefined if nothing is to be copied now. */
export function winningLogin(format: LoginFormat, { host, guest, agreed }: Logins): "host" | "guest" | undefined {
  if (isSame(host, guest)) return undefined;
  const onHost = parseJsonObject(host);
  const inGuest = parseJsonObject(guest);
  const gain = completenessOf(format, inGuest) - completenessOf(format, onHost);
  const newerBy = timeOf(format, inGuest) - timeOf(format, onHost);
  if (isSame(host, agreed)) {
    // The guest's copy is half written, or its user has logged out inside.
    if (!inGuest) return undefined;
    return gain < 0 || (gain === 0 && newerBy < 0) ? "host" : "guest";
  }
  // The host's agent is in the middle of a write.
  if (host && !onHost) return undefined;
  // An agent whose token refresh fails blanks its tokens, so restore them from the guest. A logout or a switch of
  // account on the host is respected.
  const isBlanked = format.tokens.flat().some((field) => fieldOf(onHost, field) === "");
  if (gain > 0 && isBlanked) return "guest";
  return !isSame(guest, agreed) && gain >= 0 && newerBy > 0 ? "guest" : "host";
}

/** Unlike an API key, a subscription's token must never leave the host. */
export const isSubscriptionToken = (name: string, value: string): boolean =>
  /^(CLAUDE_CODE_OAUTH_(REFRESH_)?TOKEN|CODEX_ACCESS_TOKEN)$/.test(name) || /sk-ant-o[ar]t/.test(value);
