// One sandbox: its tabs, its actions, and the comments that wait to be sent.
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Range, ReviewedTurn, SandboxSummary } from "../src/support/review-api.ts";
import { ActionDialog, type Offer } from "./action-dialog.tsx";
import { CommentBar, useDrafts } from "./comments.tsx";
import { DiffScreen } from "./diff/screen.tsx";
import { AgentTag } from "./parts.tsx";
import { linkTo, placeKey, type Route } from "./route.ts";
import { ask, useLoaded } from "./server.ts";
import { TurnsScreen } from "./turns.tsx";

export function SandboxScreen({
  sandbox,
  route: { range, file },
}: {
  sandbox: SandboxSummary;
  route: Route;
}): JSX.Element {
  const { kind, name, agents, state, turnsRevision } = sandbox;
  const place = { project: sandbox.project, copy: sandbox.copy };
  const [offer, setOffer] = useState<Offer>();
  const [refreshes, setRefreshes] = useState(0);
  const refresh = (): void => setRefreshes((count) => count + 1);
  const revision = `${state} ${turnsRevision} ${refreshes}`;
  const turns = useLoaded(placeKey(place), revision, (signal) => ask<ReviewedTurn[]>("turns", { place }, signal));
  const drafts = useDrafts(place);
  const tab = (label: string, target?: Range): JSX.Element => (
    <a href={linkTo(place, target)} aria-current={target === range ? "page" : undefined}>
      {label}
    </a>
  );
  return (
    <>
      <div class="tabs">
        <nav aria-label="Views">
          {tab("Turns")}
          {typeof range === "number" && tab(`Turn ${range}`, range)}
          {tab("Whole run", "run")}
          {kind !== "project" && tab(`The ${kind}'s work`, "work")}
        </nav>
        <div class="buttons">
          {agents.map((agent) => (
            <AgentTag key={agent.name} agent={agent} />
          ))}
          <button type="button" onClick={refresh}>
            Refresh
          </button>
          {kind === "fork" && (
            <button
              type="button"
              onClick={() =>
                setOffer({
                  title: `Bring the project's newer work into ${name}`,
                  verb: "Update",
                  action: { kind: "update" },
                })
              }
            >
              Update…
            </button>
          )}
          {kind !== "project" && (
            <button
              type="button"
              class="primary"
              onClick={() =>
                setOffer({ title: `Apply ${name} to the project`, verb: "Apply", action: { kind: "apply" } })
              }
            >
              Apply…
            </button>
          )}
        </div>
      </div>
      {range === undefined ? (
        <TurnsScreen place={place} turns={turns} onOffer={setOffer} />
      ) : (
        <DiffScreen
          {...{ place, range, revision, drafts }}
          path={file}
          turn={turns.value?.find(({ checkpoint }) => checkpoint === range)}
          onOffer={setOffer}
        />
      )}
      <CommentBar place={place} drafts={drafts} agents={agents} />
      {offer && <ActionDialog place={place} offer={offer} onDone={refresh} onClose={() => setOffer(undefined)} />}
    </>
  );
}
