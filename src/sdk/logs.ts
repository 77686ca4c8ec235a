import fs from "node:fs";
import { type LogName, logFile } from "../store/log.ts";
import { unlessMissing } from "../support/errors.ts";
import { pause } from "../support/time.ts";

const POLL_MS = 200;

export type LogEntry<T> = T & { time: string; source: LogName };

/** Reads files of JSON lines from where it last stopped, following each file when it is renamed. */
export class LineReader {
  private readonly files: string[];
  private offsets = new Map<number, number>();

  constructor(...files: string[]) {
    this.files = files;
  }

  next<T>(): T[] {
    const offsets = new Map<number, number>();
    const lines = this.files.flatMap((file) => {
      const fd = unlessMissing(() => fs.openSync(file, "r"));
      if (fd === undefined) return [];
      const { ino, size } = fs.fstatSync(fd);
      const known = offsets.get(ino) ?? this.offsets.get(ino) ?? 0;
      const from = known > size ? 0 : known;
      const bytes = Buffer.alloc(size - from);
      fs.readSync(fd, bytes, 0, bytes.length, from);
      fs.closeSync(fd);
      const whole = bytes.lastIndexOf("\n") + 1;
      offsets.set(ino, from + whole);
      return bytes.toString("utf8", 0, whole).split("\n");
    });
    this.offsets = offsets;
    return lines.flatMap((line) => {
      try {
        return [JSON.parse(line)];
      } catch {
        // A crash or a full disk can cut a line short.
        return [];
      }
    });
  }
}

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
