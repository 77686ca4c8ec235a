// Shows what an action will do, and runs exactly that.
import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import type { Action, Place, Preview } from "../src/support/review-api.ts";
import { Loading, Marks, Problem, Sentence, Status } from "./parts.tsx";
import { ask, type Loaded, useLoaded } from "./server.ts";
import { plural, visible, visibleName } from "./text.ts";

export interface Offer {
  title: string;
  verb: string;
  action: Action;
}

export const acceptOffer = (path: string): Offer => ({
  title: `Accept ${path}`,
  verb: "Accept",
  action: { kind: "accept", paths: [path] },
});

export const dropOffer = (path: string): Offer => ({
  title: `Drop all of the held change to ${path}`,
  verb: "Drop",
  action: { kind: "undo", paths: [path] },
});

/** Beyond this, a patch is not coloured. */
const MAX_COLOURED_LINES = 2000;

function PatchText({ patch }: { patch: string }): JSX.Element {
  const lines = visible(patch).split(/(?<=\n)/);
  const toneOf = (line: string): string | undefined =>
    line.startsWith("+") ? "added" : line.startsWith("-") ? "deleted" : undefined;
  return (
    <figure>
      <pre>
        {lines.slice(0, MAX_COLOURED_LINES).map((line, at) => (
          <span key={at} class={toneOf(line)}>
            {line}
          </span>
        ))}
        {lines.slice(MAX_COLOURED_LINES).join("")}
      </pre>
      <figcaption class="muted">The whole patch has {plural(lines.length, "line")}.</figcaption>
    </figure>
  );
}

const Plan = ({ preview: { files, conflicts, notes, patch, command, ticket } }: { preview: Preview }): JSX.Element => (
  <>
    {conflicts.length > 0 && (
      <Problem
        failure={{ message: "Both sides have changed these, and the changes do not merge:", details: conflicts }}
      />
    )}
    {!ticket && !conflicts.length && <p>This would change nothing.</p>}
    {files.length > 0 && <p>This changes {plural(files.length, "file")}:</p>}
    {files.length > 0 && (
      <ul class="plan">
        {files.map((file) => (
          <li key={file.path}>
            <Status file={file} /> {visibleName(file.path)} <Marks file={file} />
          </li>
        ))}
      </ul>
    )}
    {patch && <PatchText patch={patch} />}
    {notes.map((note) => (
      <p key={note}>
        <Sentence text={note} />
      </p>
    ))}
    <p class="muted command">
      The same as <code>{visibleName(command)}</code>
    </p>
  </>
);

export function ActionDialog({
  place,
  offer,
  onDone,
  onClose,
}: {
  place: Place;
  offer: Offer;
  onDone(): void;
  onClose(): void;
}): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null);
  const [looks, setLooks] = useState(0);
  const [outcome, setOutcome] = useState<Loaded<string[]> | undefined>();
  const preview = useLoaded(String(looks), 0, (signal) =>
    ask<Preview>("preview", { place, action: offer.action }, signal),
  );
  useEffect(() => dialog.current?.showModal(), []);
  // The button that had the focus is gone.
  useEffect(() => void (outcome && dialog.current?.querySelector("button")?.focus()), [outcome]);
  const ticket = preview.value?.ticket;
  const run = (): void => {
    setOutcome({});
    ask<string[]>("run", { ticket })
      .then(
        (value) => setOutcome({ value }),
        (failure) => setOutcome({ failure }),
      )
      .finally(onDone);
  };
  const lookAgain = (): void => {
    setOutcome(undefined);
    setLooks(looks + 1);
  };
  const failure = outcome?.failure ?? preview.failure;
  const body = (): JSX.Element => {
    if (failure) return <Problem failure={failure} />;
    if (outcome?.value)
      return (
        <div role="status">
          {outcome.value.map((line) => (
            <p key={line}>
              <Sentence text={line} />
            </p>
          ))}
        </div>
      );
    return preview.value ? <Plan preview={preview.value} /> : <Loading what="what this will do" />;
  };
  return (
    <dialog ref={dialog} onClose={onClose} aria-labelledby="action-title">
      <h2 id="action-title">{visibleName(offer.title)}</h2>
      <div class="body">{body()}</div>
      <div class="buttons">
        <button type="button" onClick={() => dialog.current?.close()}>
          {outcome?.value || (preview.value && !ticket) ? "Close" : "Cancel"}
        </button>
        {failure && (
          <button type="button" onClick={lookAgain}>
            Look again
          </button>
        )}
        {ticket && !failure && !outcome?.value && (
          <button type="button" class="primary" disabled={outcome !== undefined} onClick={run}>
            {offer.verb}
          </button>
        )}
      </div>
    </dialog>
  );
}
