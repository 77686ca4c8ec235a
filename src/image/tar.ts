// Writes a tar file from members that need not exist on the disk.
import fs from "node:fs";
import { Header, type HeaderData, Pax } from "tar";

/** With `source`, its contents are that file's. */
export interface Member extends Pick<HeaderData, "type" | "mode" | "linkpath"> {
  path: string;
  content?: Buffer;
  source?: string;
}

export type Members = Iterable<Member> | AsyncIterable<Member>;

const BLOCK_BYTES = 512;

async function* blocksOf({ content, source, type = "File", mode = 0o644, ...names }: Member): AsyncGenerator<Buffer> {
  const size = source ? fs.statSync(source).size : (content?.length ?? 0);
  const block = Buffer.alloc(BLOCK_BYTES);
  const needsPax = new Header({ ...names, type, mode, size, uid: 0, gid: 0, mtime: new Date(0) }).encode(block);
  if (needsPax) yield new Pax({ ...names, size }).encode();
  yield block;
  if (source) yield* fs.createReadStream(source, { highWaterMark: 1 << 20 });
  else if (content?.length) yield content;
  if (size % BLOCK_BYTES) yield Buffer.alloc(BLOCK_BYTES - (size % BLOCK_BYTES));
}

/** The library's own `Pack` can stall for good on members that are not files on the disk, when its reader is slow. */
export async function* tarOf(members: Members): AsyncGenerator<Buffer> {
  for await (const member of members) yield* blocksOf(member);
  yield Buffer.alloc(2 * BLOCK_BYTES);
}
