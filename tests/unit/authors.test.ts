import fc from "fast-check";
import { expect, it } from "vitest";
import { addWrite, authorOf } from "../../src/checkpoints/authors.ts";
import "../support/unit.ts";

const steps = fc.array(fc.record({ who: fc.constantFrom("guest", "host"), deletes: fc.boolean() }), { maxLength: 6 });

/** Plays changes to one file, with a checkpoint in between. Undefined if the file ends as the checkpoint has it. */
function play(before, after) {
  const runs = { knownSinceMs: 0, byPath: new Map() };
  let [signature, time] = ["file 1 1 0", 0];
  const change = ({ who, deletes }) => {
    if (deletes && !signature) return [];
    const old = signature;
    signature = deletes ? "" : `file 1 1 ${(time + 1) * 1e6}`;
    time += 2;
    if (who === "guest")
      addWrite(runs, { path: "f", before: old, after: signature, startMs: time - 1, endMs: time - 1 });
    return [who];
  };
  before.forEach(change);
  const [sinceMs, saved] = [time, signature];
  const changers = after.flatMap(change);
  if (signature === saved) return undefined;
  const author = authorOf(runs, { path: "f", sinceMs, isInCheckpoint: saved !== "", signature });
  return { author, changers };
}

it("names the one side that changed a file since a checkpoint, whatever came before it", () => {
  fc.assert(
    fc.property(steps, steps, fc.constantFrom("guest", "host"), (before, after, who) => {
      const played = play(
        before,
        after.map((step) => ({ ...step, who })),
      );
      fc.pre(played !== undefined);
      expect(played.author).toBe(who);
    }),
  );
});

it("never gives the guest a file that the host wrote after the checkpoint", () => {
  fc.assert(
    fc.property(steps, steps, steps, (before, first, last) => {
      const writes = last.map((step) => ({ ...step, deletes: step.deletes && step.who === "guest" }));
      const played = play(before, [...first, { who: "host", deletes: false }, ...writes]);
      fc.pre(played !== undefined);
      expect(played.author).toBe(played.changers.includes("guest") ? "both" : "host");
    }),
  );
});

it("does not guess across a gap in the record", () => {
  const question = { path: "f", sinceMs: 5, isInCheckpoint: true, signature: "" };
  expect(authorOf({ knownSinceMs: 6, byPath: new Map() }, question)).toBe("unknown");
});
