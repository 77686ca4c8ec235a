// A diff: the tree of its files, and one file at a time.
import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import type { Turn } from "../../src/support/api.ts";
import type { ChangedFile, Changes, Place, Range } from "../../src/support/review-api.ts";
import { acceptOffer, dropOffer, type Offer } from "../action-dialog.tsx";
import type { Drafts } from "../comments.tsx";
import { Empty, Loading, Marks, Problem, Status, Tag, useKeys } from "../parts.tsx";
import { linkTo, placeKey } from "../route.ts";
import { ask, type Loaded, useLoaded } from "../server.ts";
import { formatTime, visible, visibleName } from "../text.ts";
import { undoTurnOffer } from "../turns.tsx";
import { FileBody } from "./file.tsx";
import { FileTree, inTreeOrder } from "./tree.tsx";

interface Props {
  place: Place;
  range: Range;
  path: string | undefined;
  revision: string;
  turn: Turn | undefined;
  drafts: Drafts;
  onOffer(offer: Offer): void;
}

/** The search for renames waits this long, so that the first file loads before it. */
const FIRST_FILE_MS = 150;

const NOTHING = {
  run: "The files are as the last checkpoint has them.",
  work: "The project has all of this work already.",
  turn: "This turn changed no file.",
};

function undoFileOffer({ from, to }: Changes, { path, renamedFrom, isInOverlay }: ChangedFile): Offer | undefined {
  if (!from || isInOverlay) return undefined;
  const paths = renamedFrom ? [path, renamedFrom] : [path];
  return {
    title: `Undo the change to ${path}`,
    verb: "Undo",
    action: { kind: "undo", from: String(from.id), to, paths },
  };
}

/** A large diff is listed at once, and again when its renames have been found. */
function useChanges(place: Place, range: Range, revision: string): Loaded<Changes> {
  const key = `${placeKey(place)} ${range}`;
  const quick = useLoaded(key, revision, (signal) => ask<Changes>("changes", { place, range, quick: true }, signal));
  const whole = useLoaded(key, quick.value, async (signal) => {
    if (!quick.value?.lacksRenames) return undefined;
    await new Promise((resolve) => setTimeout(resolve, FIRST_FILE_MS));
    return ask<Changes>("changes", { place, range }, signal);
  });
  return quick.value?.lacksRenames ? { value: whole.value ?? quick.value, failure: whole.failure } : quick;
}

export function DiffScreen({ place, range, path, revision, turn, drafts, onOffer }: Props): JSX.Element {
  const { value: changes, failure } = useChanges(place, range, revision);
  const [isSplit, setIsSplit] = useState(
    () => (localStorage.getItem("layout") ?? (innerWidth < 1100 ? "unified" : "split")) === "split",
  );
  const chooseSplit = (value: boolean): void => {
    localStorage.setItem("layout", value ? "split" : "unified");
    setIsSplit(value);
  };
  const files = useMemo(() => inTreeOrder(changes?.files ?? []), [changes]);
  const at = Math.max(
    0,
    files.findIndex(
      (one) => path !== undefined && [one.path, one.path.replace(/\/$/, ""), one.renamedFrom].includes(path),
    ),
  );
  const file = files[at];
  const go = (step: number): void => {
    const next = files[at + step];
    if (next) location.replace(linkTo(place, range, next.path));
  };
  useKeys({ n: () => go(1), p: () => go(-1), v: () => chooseSplit(!isSplit) });

  if (failure) return <Problem failure={failure} />;
  if (!changes) return <Loading what="the changes" />;
  if (!file) return <Empty title="No changes" text={NOTHING[typeof range === "number" ? "turn" : range]} />;
  const [undoTurn, undoFile] = [turn?.ended && undoTurnOffer(turn), undoFileOffer(changes, file)];
  return (
    <main class="diff">
      <aside>
        {turn?.prompt && <p class="prompt">{visible(turn.prompt)}</p>}
        {range === "run" && changes.from && (
          <p class="since muted">
            Since {formatTime(changes.from.time)}: checkpoint {changes.from.id}, {visible(changes.from.reason)}
          </p>
        )}
        {undoTurn && (
          <button type="button" onClick={() => onOffer(undoTurn)}>
            Undo this turn…
          </button>
        )}
        <FileTree
          files={files}
          isFindingRenames={changes.lacksRenames ?? false}
          current={file}
          linkOf={(one) => linkTo(place, range, one.path)}
        />
        <p class="keys muted">
          <kbd>n</kbd> <kbd>p</kbd> file · <kbd>v</kbd> view
          <br />
          <kbd>j</kbd> <kbd>k</kbd> line · <kbd>c</kbd> comment
        </p>
      </aside>
      <section class="file" key={`${file.path} ${file.held}`} aria-label="The chosen file">
        <header>
          <Status file={file} />
          <h2>
            {file.renamedFrom && <span class="muted">{visibleName(file.renamedFrom)} → </span>}
            {visibleName(file.path)}
          </h2>
          <Marks file={file} />
          {file.changedBy === "guest" && <Tag>by the sandbox</Tag>}
          {file.note && <Tag>{file.note}</Tag>}
          <div class="buttons end">
            <span class="switch">
              <button type="button" aria-pressed={!isSplit} onClick={() => chooseSplit(false)}>
                Unified
              </button>
              <button type="button" aria-pressed={isSplit} onClick={() => chooseSplit(true)}>
                Side by side
              </button>
            </span>
            {undoFile && (
              <button type="button" onClick={() => onOffer(undoFile)}>
                Undo file…
              </button>
            )}
            {file.held && file.isInOverlay && (
              <button type="button" onClick={() => onOffer(dropOffer(file.path))}>
                Drop…
              </button>
            )}
            {file.held && (
              <button type="button" class="primary" onClick={() => onOffer(acceptOffer(file.path))}>
                Accept…
              </button>
            )}
          </div>
        </header>
        <FileBody {...{ place, range, file, isSplit, drafts }} />
      </section>
    </main>
  );
}
