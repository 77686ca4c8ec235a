// Lists a sandbox's turns for the review page, which offers to accept only what is still held.
import type { ProjectContext } from "../../project/find.ts";
import { findSandboxId, treeOf } from "../../project/session.ts";
import type { ReviewedTurn } from "../../support/review-api.ts";
import { heldChanges } from "../held.ts";
import { listTurns } from "../turns.ts";

export async function reviewedTurns(project: ProjectContext): Promise<ReviewedTurn[]> {
  const [turns, id] = [await listTurns(project), findSandboxId(project)];
  // Only an apply's plan says which of a copy's changes the project still lacks.
  if (project.copy || !id) return turns.map((turn) => ({ ...turn, stillHeld: turn.held }));
  const held = new Set(heldChanges(id, treeOf(project)).map(({ path }) => path));
  return turns.map((turn) => ({ ...turn, stillHeld: turn.held.filter((path) => held.has(path)) }));
}
