// The changed files, by folder. Of a long list, only a part near the chosen file is drawn at first.
import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import type { ChangedFile } from "../../src/support/review-api.ts";
import { Marks, Status } from "../parts.tsx";
import { plural, visibleName } from "../text.ts";

const BATCH = 100;

const folderOf = (path: string): string => path.replace(/[^/]+\/?$/, "");

const compare = (one: string, other: string): number => (one < other ? -1 : Number(one > other));

export const inTreeOrder = (files: ChangedFile[]): ChangedFile[] =>
  files
    .map((file) => ({ file, folder: folderOf(file.path) }))
    .sort((one, other) => compare(one.folder, other.folder) || compare(one.file.path, other.file.path))
    .map(({ file }) => file);

export function FileTree({
  files,
  isFindingRenames,
  current,
  linkOf,
}: {
  files: ChangedFile[];
  isFindingRenames: boolean;
  current: ChangedFile;
  linkOf(file: ChangedFile): string;
}): JSX.Element {
  const [wanted, setWanted] = useState(BATCH);
  const tree = useRef<HTMLElement>(null);
  useEffect(
    () => void tree.current?.querySelector("[aria-current]")?.scrollIntoView({ block: "nearest" }),
    [current.path],
  );
  const shown = files.slice(0, Math.max(wanted, files.indexOf(current) + BATCH / 2));
  const Link = (file: ChangedFile): JSX.Element => (
    <a
      key={`${file.path} ${file.held}`}
      href={linkOf(file)}
      aria-current={file === current ? "true" : undefined}
      title={visibleName(file.path)}
    >
      <Status file={file} />
      <span class="name">{visibleName(file.path.slice(folderOf(file.path).length))}</span>
      <Marks file={file} />
    </a>
  );
  return (
    <nav class="tree" ref={tree} aria-label="Changed files">
      <p class="muted">
        {plural(files.length, "file")}
        {isFindingRenames && ", looking for renames…"}
      </p>
      {[...Map.groupBy(shown, ({ path }) => folderOf(path))].map(([folder, inside]) =>
        folder ? (
          <details key={folder} open>
            <summary>{visibleName(folder.slice(0, -1))}</summary>
            {inside.map(Link)}
          </details>
        ) : (
          inside.map(Link)
        ),
      )}
      {shown.length < files.length && (
        <button type="button" onClick={() => setWanted(shown.length * 4)}>
          Show more of the other {files.length - shown.length}
        </button>
      )}
    </nav>
  );
}
