// Turns a new copy's tree back to a checkpoint of the project, before the copy's base is taken.
import type { History } from "../checkpoints/history.ts";
import { type StoredCheckpoint, sinceMsOf } from "../checkpoints/records.ts";
import { guestRuns } from "../supervisor/guest-runs.ts";
import { VibeboxError } from "../support/errors.ts";
import { truncateList } from "../support/text.ts";
import { capture } from "../tree/capture.ts";
import { differences, kindOf, LINK } from "../tree/snapshot.ts";
import { applySteps, failureText } from "../tree/write.ts";
import type { Copy } from "./copy.ts";
import { mayReachCopy, type ProjectPolicy } from "./guest-view.ts";

const MAX_NAMED = 10;

/**
 * A checkpoint has the real secret and hidden files, so those stay as the guest sees them now. Today's rules do not say
 * what was hidden then, under another name or behind a symlink. Where that may be so, only what the guest changed comes back.
 */
export async function rewind(
  { store, notify }: History,
  copy: Copy,
  { checkpoint, policy, hidesPaths }: { checkpoint: StoredCheckpoint; policy: ProjectPolicy; hidesPaths: boolean },
): Promise<void> {
  const { id, commit } = checkpoint;
  const [now, before] = await store.readPair((await capture(store, copy.treePath, copy.id)).commit, commit);
  const visible = differences(now, before).filter(({ path }) => mayReachCopy(policy, { before, now }, path));
  const hadSecretLink = [...(await store.read(commit)).entries].some(
    ([path, entry]) => kindOf(entry) === LINK && policy.isSecret(path),
  );
  const { byPath } = await guestRuns(copy.projectId);
  const isGuests = (path: string): boolean => (byPath.get(path)?.endMs ?? 0) >= sinceMsOf(checkpoint);
  const unsafe = new Set(
    hidesPaths || hadSecretLink ? visible.filter(({ path, to }) => to?.blob && !isGuests(path)) : [],
  );
  if (unsafe.size)
    notify(
      "you have changed these since, and their old versions may be hidden or secret, so the fork has them as they are now:",
      truncateList(
        [...unsafe].map(({ path }) => path),
        MAX_NAMED,
      ),
    );
  const steps = visible.filter((step) => !unsafe.has(step));
  // A folder stays if it has a file that no checkpoint covers.
  const failures = [...(await applySteps(store, copy.treePath, steps))].filter(
    ([, { cause }]) => cause !== "not-empty",
  );
  if (failures.length)
    throw new VibeboxError(
      "conflict",
      `no fork was made, since these could not be turned back to checkpoint ${id}:`,
      undefined,
      truncateList(
        failures.map(([path, failure]) => `${path}: ${failureText(failure)}`),
        MAX_NAMED,
      ),
    );
}
