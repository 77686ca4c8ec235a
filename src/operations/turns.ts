// Lists the receipts of a sandbox's turns. It takes no lock.
import { inCopy } from "../copies/forks.ts";
import { JobFolder } from "../jobs/job-folder.ts";
import type { ProjectContext } from "../project/find.ts";
import { findSandboxId } from "../project/session.ts";
import { currentReceipts } from "../supervisor/receipts.ts";
import type { FileChange, Turn } from "../support/api.ts";

/** A copy's guest writes such a file straight into the copy, and the change is held when that is applied. */
const isHeldInCopy = ({ runsOnHost, changedBy }: FileChange): boolean => runsOnHost && changedBy !== "host";

export async function listTurns(context: ProjectContext, { job }: { job?: string } = {}): Promise<Turn[]> {
  const project = job === undefined ? context : inCopy(context, job);
  const [id, { copy }] = [findSandboxId(project), project];
  if (!id) return [];
  const fromCluster = copy ? new JobFolder(copy.projectId, id).clusterReceipts() : [];
  const receipts = [...(await currentReceipts(id)), ...fromCluster.map((turn) => ({ ...turn, onCluster: true }))];
  return receipts.map(({ conversation: _, ...turn }) =>
    copy ? { ...turn, held: turn.files.filter(isHeldInCopy).map(({ path }) => path) } : turn,
  );
}
