import { LineReader } from "../store/lines.ts";
import { type LogName, logFile } from "../store/log.ts";
import { pause } from "../support/time.ts";

const POLL_MS = 200;

export type LogEntry<T> = T & { time: string; source: LogName };

export async function* readLogs<T>(id: string, names: LogName[], follow = false): AsyncGenerator<LogEntry<T>> {
  const readers = names.map((source) => ({
    source,
    reader: new LineReader(`${logFile(id, source)}.1`, logFile(id, source)),
  }));
  do {
    const entries = readers.flatMap(({ source, reader }) =>
      reader.next<T & { time: string }>().map((entry) => ({ ...entry, source })),
    );
    yield* entries.sort((one, other) => Date.parse(one.time) - Date.parse(other.time));
    if (follow) await pause(POLL_MS);
  } while (follow);
}
