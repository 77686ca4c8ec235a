// Commands in the guest, for programs: streamed, or buffered up to a cap.
import { PassThrough, type Readable, Writable } from "node:stream";
import { Frame } from "../link/frames.ts";
import type { Client } from "../supervisor/client.ts";
import { resultOf, SIGNALS } from "../supervisor/protocol.ts";
import type { ExecOptions, ExecResult, GuestProcess, SpawnOptions } from "../support/api.ts";
import { VibeboxError } from "../support/errors.ts";
import { afterAwake, deferred } from "../support/time.ts";

const DEFAULT_MAX_OUTPUT = 16 << 20;

export function spawnIn(
  client: Client,
  args: readonly string[],
  { cwd = "", env, timeoutMs, signal }: SpawnOptions = {},
): GuestProcess {
  if (!Array.isArray(args) || !args.length || args.some((arg) => typeof arg !== "string"))
    throw new VibeboxError("usage", "a command is a list of one or more strings");
  const aborted = (): VibeboxError => new VibeboxError("aborted", "the command was aborted");
  if (signal?.aborted) throw aborted();
  const channel = client.open("exec", { args: [...args], folder: cwd, env });
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  channel.widen();
  channel.onData = (stream, bytes, done) => {
    const target = stream === Frame.stderr ? stderr : stdout;
    if (target.destroyed) done();
    else target.write(bytes, () => done());
  };
  const stdin = new Writable({
    write: (chunk: Buffer, _encoding, done) => channel.write(Frame.data, chunk, done),
    final(done) {
      channel.end();
      done();
    },
  });
  const exited = deferred<number>();
  const giveUp = (error: VibeboxError): void => {
    exited.reject(error);
    channel.abort("error", "null");
  };
  const onAbort = (): void => giveUp(aborted());
  const cancel =
    timeoutMs === undefined
      ? undefined
      : afterAwake(timeoutMs, () =>
          giveUp(new VibeboxError("timed_out", `the command took more than ${timeoutMs} ms`)),
        );
  signal?.addEventListener("abort", onAbort);
  void resultOf<number>(channel)
    .then(exited.resolve, exited.reject)
    .finally(() => {
      cancel?.();
      signal?.removeEventListener("abort", onAbort);
      stdout.end();
      stderr.end();
    });
  return {
    stdin,
    stdout,
    stderr,
    exited: exited.promise,
    kill: (name = "SIGTERM") => channel.message("signal", String(SIGNALS[name])),
  };
}

/** Reads a stream to its end, and keeps its first `limit` bytes. */
export async function firstBytes(stream: Readable, limit: number): Promise<{ bytes: Buffer; truncated: boolean }> {
  const chunks: Buffer[] = [];
  let total = 0;
  for await (const chunk of stream) {
    if (total < limit) chunks.push(chunk.subarray(0, limit - total));
    total += chunk.length;
  }
  return { bytes: Buffer.concat(chunks), truncated: total > limit };
}

export async function execBytes(
  client: Client,
  args: readonly string[],
  options: ExecOptions = {},
): Promise<Omit<ExecResult, "stdout"> & { stdout: Buffer }> {
  const { stdin, maxOutputBytes = DEFAULT_MAX_OUTPUT } = options;
  const child = spawnIn(client, args, options);
  child.stdin.end(stdin);
  const [exitCode, out, err] = await Promise.all([
    child.exited,
    firstBytes(child.stdout, maxOutputBytes),
    firstBytes(child.stderr, maxOutputBytes),
  ]);
  return { exitCode, stdout: out.bytes, stderr: err.bytes.toString(), truncated: out.truncated || err.truncated };
}

/** The whole output of a command that must succeed. */
export async function outputIn(client: Client, args: readonly string[], options: ExecOptions = {}): Promise<Buffer> {
  const { exitCode, stdout, stderr, truncated } = await execBytes(client, args, options);
  if (truncated)
    throw new VibeboxError(
      "too_large",
      `the result is larger than ${options.maxOutputBytes ?? DEFAULT_MAX_OUTPUT} bytes`,
    );
  if (exitCode !== 0)
    throw new VibeboxError("guest_failed", stderr.trim().slice(-500) || `${args[0]} exited with code ${exitCode}`);
  return stdout;
}
