// Starts a VM and waits until guestd answers. Starts from saved memory if possible, and boots otherwise.

import { randomBytes } from "node:crypto";
import { recordBootTime, slownessOf } from "../store/slowness.ts";
import { errorMessage, VibeboxError } from "../support/errors.ts";
import { Tail } from "../support/text.ts";
import { deferred, endsWithin, within } from "../support/time.ts";
import type { Driver, Machine, MachineSpec } from "../vm/driver.ts";
import { Crash, guestRebooted } from "../vm/processes.ts";
import { Guest } from "./client.ts";
import { watchForPanic } from "./panic.ts";
import type { GuestRequest } from "./requests.ts";

const RESUME_TIMEOUT_MS = 20_000;
const BOOT_TIMEOUT_MS = 180_000;
const LAST_WORDS_MS = 300;
const MAX_CRASHES = 3;

export interface Booted {
  machine: Machine;
  guest: Guest;
}

export const setClock = (guest: Guest): Promise<string> => guest.request({ type: "clock", timeMs: Date.now() });

/** Waits for `work`. If the VM or the link ends first, fails with the reason why it ended. */
export function whileAlive<T>({ machine, guest }: Booted, work: Promise<T>): Promise<T> {
  const ended = machine.ended.then((failure) =>
    Promise.reject(failure ?? new VibeboxError("sandbox_lost", "the guest powered off")),
  );
  const broken = guest.link.closed.then(async (fault) => {
    // The link also closes when the VM dies. Wait briefly for the VM's error, which says more.
    if (!fault) await endsWithin(1000, machine.ended);
    throw new VibeboxError(
      "sandbox_lost",
      fault
        ? `the guest broke the link's protocol: ${fault.message}`
        : "lost the connection to guestd, the guest's daemon",
    );
  });
  const lost = Promise.race([ended, broken]);
  return Promise.race([
    lost,
    work.catch((error: unknown) =>
      error instanceof VibeboxError && error.code === "sandbox_lost" ? lost : Promise.reject(error),
    ),
  ]);
}

const newSeed = (): string => randomBytes(32).toString("hex");

const isLoaded = (machine: Machine): boolean => Boolean(machine.resumed ?? machine.dropTemplate);

async function handshake({ machine, guest }: Booted, spec: MachineSpec): Promise<void> {
  if (!isLoaded(machine)) await guest.booted;
  spec.report.mark(machine.resumed ? "memory loaded" : isLoaded(machine) ? "template loaded" : "kernel booted");
  const mounts: GuestRequest[] = [
    { type: "mount-disk", seedHex: newSeed() },
    ...spec.shares.map(({ tag, path }) => ({ type: "mount" as const, tag, path })),
  ];
  await Promise.all([setClock(guest), ...(machine.resumed ? [] : mounts).map((request) => guest.request(request))]);
  spec.report.mark("guest answered");
}

/** Lets the guest use the network again, with fresh randomness. */
export const wake = (guest: Guest): Promise<string> => guest.request({ type: "wake", seedHex: newSeed() });

/** Starts a machine that ends, with the cause, when its kernel panics or reboots. */
async function startWatched(driver: Driver, spec: MachineSpec, console: Tail): Promise<Booted> {
  const ending = deferred<VibeboxError>();
  const watch = watchForPanic(ending.resolve);
  const onConsole = (bytes: Buffer): void => {
    console.add(bytes);
    spec.report.console(bytes);
    watch(bytes);
  };
  const machine = await driver.start({ ...spec, report: { ...spec.report, console: onConsole } });
  const guest = new Guest(machine.link);
  // Apple's framework boots a guest again without a word.
  guest.onSecondBoot = () => ending.resolve(guestRebooted());
  let cause: VibeboxError | undefined;
  void ending.promise.then(async (found) => {
    cause = found;
    // Let the kernel print where it panicked.
    if (!(await endsWithin(LAST_WORDS_MS, machine.ended))) await machine.kill();
  });
  return { machine: { ...machine, ended: machine.ended.then((failure) => cause ?? failure) }, guest };
}

export async function boot(driver: Driver, spec: MachineSpec, bootMs?: number): Promise<Booted> {
  for (let crashes = 0; ; ) {
    const console = new Tail();
    const booted = await startWatched(driver, spec, console);
    const { machine } = booted;
    const started = performance.now();
    const cancel = (): void => void machine.kill();
    spec.signal.addEventListener("abort", cancel);
    try {
      spec.signal.throwIfAborted();
      const limit = bootMs ?? (isLoaded(machine) ? RESUME_TIMEOUT_MS * slownessOf(spec.id) : BOOT_TIMEOUT_MS);
      await whileAlive(booted, within(limit, "the guest's first answer", handshake(booted, spec), machine.isBooting));
      if (machine.isBooting) recordBootTime(spec.id, performance.now() - started);
      return booted;
    } catch (error) {
      await machine.kill();
      spec.signal.throwIfAborted();
      if (machine.resumed) {
        spec.report.progress(`booting afresh, since the saved guest could not be resumed: ${errorMessage(error)}`);
      } else if (machine.dropTemplate && !machine.isPaused()) {
        spec.report.mark(`booting afresh, since the template did not start: ${errorMessage(error)}`);
        machine.dropTemplate();
      } else if (machine.fallBack?.(error)) {
        for (const line of [errorMessage(error), ...(error as VibeboxError).details]) spec.report.mark(line);
      } else if (error instanceof Crash && ++crashes < MAX_CRASHES) {
        // No command has run yet, and the disk is in the same state as after a power cut.
        spec.report.progress(`booting again, since ${error.message}`);
        for (const line of error.details) spec.report.mark(line);
      } else if (machine.isPaused()) {
        throw new VibeboxError(
          "disk_full",
          "the sandbox cannot start, since the host's disk is full",
          "Free some space, and try again.",
        );
      } else {
        const details = [...(error instanceof VibeboxError ? error.details : []), ...console.lines()];
        throw new VibeboxError(
          "boot_failed",
          `the sandbox did not start: ${errorMessage(error)}`,
          "`vibebox logs` has more, and `vibebox doctor` checks the host.",
          details,
        );
      }
    } finally {
      spec.signal.removeEventListener("abort", cancel);
    }
  }
}
