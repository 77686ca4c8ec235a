// The timeline of one sandbox, with each turn's receipt.
import type { ComponentChildren, JSX } from "preact";
import type { Turn } from "../src/support/api.ts";
import type { Place, ReviewedTurn } from "../src/support/review-api.ts";
import { acceptOffer, type Offer } from "./action-dialog.tsx";
import { Empty, Loading, Marks, Problem, Status, Tag } from "./parts.tsx";
import { linkTo } from "./route.ts";
import type { Loaded } from "./server.ts";
import { formatBytes, formatDuration, formatTime, plural, visible, visibleName } from "./text.ts";

const MAX_FILES = 8;

/** The user's own edits during the turn stay. */
export function undoTurnOffer({ checkpoint, files, held, onCluster }: Turn): Offer | undefined {
  if (onCluster || (!held.length && files.every(({ changedBy }) => changedBy === "host"))) return undefined;
  const action = { kind: "undo", from: String(checkpoint), to: `${checkpoint}.end`, guest: true } as const;
  return { title: `Undo turn ${checkpoint}`, verb: "Undo", action };
}

const Fact = ({ name, children }: { name: string; children: ComponentChildren[] }): JSX.Element | null =>
  children.flat().some(Boolean) ? (
    <>
      <dt>{name}</dt>
      <dd>
        <ul>{children}</ul>
      </dd>
    </>
  ) : null;

function Receipt({
  place,
  turn,
  onOffer,
}: {
  place: Place;
  turn: ReviewedTurn;
  onOffer(offer: Offer): void;
}): JSX.Element {
  const { checkpoint, agent, prompt, started, ended, totalFiles } = turn;
  const files = turn.files.filter(({ renamedTo }) => !renamedTo);
  const more = totalFiles - turn.files.length + Math.max(0, files.length - MAX_FILES);
  const range = turn.onCluster ? "work" : checkpoint;
  const undo = ended && undoTurnOffer(turn);
  return (
    <li class="card turn">
      <header>
        <h2>Turn {checkpoint}</h2>
        <span class="muted">
          {visibleName(agent)} · {formatTime(started)}
          {ended && ` · ${formatDuration(Date.parse(ended) - Date.parse(started))}`}
        </span>
        {!ended && <Tag tone="working">not ended</Tag>}
        <div class="buttons end">
          {undo && (
            <button type="button" onClick={() => onOffer(undo)}>
              Undo…
            </button>
          )}
          <a class="button" href={linkTo(place, range)}>
            {turn.onCluster ? "View the job's work" : "View diff"}
          </a>
        </div>
      </header>
      <p class={prompt ? "prompt" : "prompt muted"}>{visible(prompt) || "The agent did not report its prompt."}</p>
      <dl>
        <Fact name="Files">
          {files.slice(0, MAX_FILES).map((file) => (
            <li key={file.path}>
              <Status file={file} />
              {file.renamedFrom && <span class="muted">{visibleName(file.renamedFrom)} →</span>}
              <a href={linkTo(place, range, file.path)}>{visibleName(file.path)}</a>
              {Boolean(file.linesAdded) && <span class="added">+{file.linesAdded}</span>}
              {Boolean(file.linesRemoved) && <span class="deleted">−{file.linesRemoved}</span>}
              <Marks file={file} />
            </li>
          ))}
          {more > 0 && <li class="muted">and {plural(more, "more file")}</li>}
          {ended && !totalFiles && <li class="muted">none changed</li>}
        </Fact>
        <Fact name="Held">
          {turn.held.map((path) => (
            <li key={path}>
              <a href={linkTo(place, range, path)}>{visibleName(path)}</a>
              {turn.stillHeld.includes(path) ? (
                <button type="button" class="small" onClick={() => onOffer(acceptOffer(path))}>
                  Accept…
                </button>
              ) : (
                <span class="muted">no longer held</span>
              )}
            </li>
          ))}
        </Fact>
        <Fact name="Redacted">
          {turn.redacted.map((path) => (
            <li key={path}>
              {visibleName(path)}
              <span class="muted">read without its secrets, or changed only in the sandbox</span>
            </li>
          ))}
        </Fact>
        <Fact name="Reached">
          {turn.hosts.map(({ host, port, bytesSent, bytesReceived }) => (
            <li key={`${host} ${port}`}>
              {visibleName(port && port !== 443 ? `${host}:${port}` : host)}
              <span class="muted">
                sent {formatBytes(bytesSent)}, received {formatBytes(bytesReceived)}
              </span>
            </li>
          ))}
        </Fact>
        <Fact name="Refused">
          {turn.refused.map(({ host, toAllow: entry, count }) => (
            <li key={`${host} ${entry}`}>
              {visibleName(entry ?? host)}
              {count > 1 && <span class="muted">{count} times</span>}
              {entry && (
                <button
                  type="button"
                  class="small"
                  onClick={() => onOffer({ title: `Allow ${entry}`, verb: "Allow", action: { kind: "allow", entry } })}
                >
                  Allow…
                </button>
              )}
            </li>
          ))}
        </Fact>
        <Fact name="Secrets">
          {turn.secrets.map((name) => (
            <li key={name}>{name}</li>
          ))}
        </Fact>
      </dl>
    </li>
  );
}

export function TurnsScreen({
  place,
  turns,
  onOffer,
}: {
  place: Place;
  turns: Loaded<ReviewedTurn[]>;
  onOffer(offer: Offer): void;
}): JSX.Element {
  if (turns.failure) return <Problem failure={turns.failure} />;
  if (!turns.value) return <Loading what="the turns" />;
  if (!turns.value.length)
    return (
      <Empty
        title="No turns yet"
        text="Each prompt that you give an agent here gets a receipt. Whole run shows what other commands changed."
      />
    );
  return (
    <main class="column">
      <ol class="timeline">
        {turns.value.map((turn) => (
          <Receipt key={turn.checkpoint} {...{ place, turn, onOffer }} />
        ))}
      </ol>
    </main>
  );
}
