// What the review page may ask for. Each request is a POST of JSON to /api/NAME.
import { randomUUID } from "node:crypto";
import * as z from "zod/mini";
import type { ProjectContext } from "../operations/enter.ts";
import { type PlannedAction, planAction } from "../operations/review/actions.ts";
import { Viewer } from "../operations/review/changes.ts";
import { nextOverview } from "../operations/review/overview.ts";
import { contextAt } from "../operations/review/places.ts";
import { reviewedTurns } from "../operations/review/turns.ts";
import { promptAgent } from "../operations/running-agents.ts";
import { VibeboxError } from "../support/errors.ts";
import type { Action, Place, Preview } from "../support/review-api.ts";
import type { Notify } from "../support/text.ts";

const MAX_TICKETS = 20;

const text = z.string();
const place = z.object({ project: text, copy: z.optional(text) });
const range = z.union([z.int(), z.enum(["run", "work"])]);
const blob = text.check(z.regex(/^[0-9a-f]{40}$/));
const action: z.ZodMiniType<Action> = z.union([
  z.object({
    kind: z.literal("undo"),
    from: z.optional(text),
    to: z.optional(text),
    guest: z.optional(z.boolean()),
    paths: z.optional(z.array(text)),
  }),
  z.object({ kind: z.enum(["apply", "update"]) }),
  z.object({ kind: z.literal("accept"), paths: z.array(text) }),
  z.object({ kind: z.literal("allow"), entry: text }),
]);

export type Handler = (body: unknown, signal: AbortSignal) => Promise<unknown>;

const handler =
  <Shape extends z.core.$ZodLooseShape>(
    shape: Shape,
    work: (input: z.infer<z.ZodMiniObject<Shape>>, signal: AbortSignal) => unknown,
  ): Handler =>
  async (body, signal) => {
    const { data } = z.object(shape).safeParse(body);
    if (!data) throw new VibeboxError("usage", "the request is malformed", "Reload the page.");
    return work(data, signal);
  };

export function createHandlers(
  current: ProjectContext | undefined,
  notify: Notify,
): { handlers: Map<string, Handler>; close(): void } {
  const viewer = new Viewer();
  const tickets = new Map<string, NonNullable<PlannedAction["run"]>>();
  const at = (where: Place): ProjectContext => contextAt(where, notify, current);
  const handlers = {
    overview: handler({ version: z.optional(text) }, ({ version }, signal) => nextOverview(version, signal)),
    turns: handler({ place }, (input) => reviewedTurns(at(input.place))),
    changes: handler({ place, range, quick: z.optional(z.boolean()) }, (input) =>
      viewer.changes(at(input.place), input.range, input.quick ?? false),
    ),
    patch: handler({ place, range, before: z.optional(blob), after: z.optional(blob) }, (input) =>
      viewer.patch(at(input.place), input.range, input.before, input.after),
    ),
    contents: handler({ place, range, blob }, (input) => viewer.contents(at(input.place), input.range, input.blob)),
    say: handler({ place, text }, (input) => promptAgent(at(input.place), input.text)),
    preview: handler({ place, action }, async (input): Promise<Preview> => {
      const { run, notes, ...preview } = await planAction(at(input.place), input.action);
      const ticket = run && randomUUID();
      if (ticket) tickets.set(ticket, run);
      for (const oldest of [...tickets.keys()].slice(0, -MAX_TICKETS)) tickets.delete(oldest);
      return { ...preview, ticket, notes };
    }),
    run: handler({ ticket: text }, ({ ticket }) => {
      const run = tickets.get(ticket);
      tickets.delete(ticket);
      if (!run)
        throw new VibeboxError(
          "not_found",
          "that action has run already, or was shown too long ago",
          "Choose it again.",
        );
      return run();
    }),
  };
  return { handlers: new Map(Object.entries(handlers)), close: () => viewer.close() };
}
