// Finds the held changes that the guest made between two checkpoints, such as those of one turn. No checkpoint has a
// held change, and the overlay keeps only its latest version, so this goes by the files' times and the turns' receipts.

import { readReceipts } from "../checkpoints/receipts.ts";
import type { StoredCheckpoint } from "../checkpoints/records.ts";
import { millisecondsOf } from "../support/file-identity.ts";
import { overlayOf } from "../tree/instance-overlay.ts";
import { changedMsOf, filesOfHeld, type OverlayEntry } from "../tree/overlay-entries.ts";
import { newestOf } from "./held.ts";

export interface HeldBetween {
  /** The entries that the guest changed in that time. */
  changed: OverlayEntry[];
  /** Those of them that it changed at no other time, so that dropping them takes back nothing else. */
  onlyThen: OverlayEntry[];
}

const createdMsOf = ({ own, cover }: OverlayEntry): number =>
  Math.min(...[own, cover].map((item) => (item ? millisecondsOf(item.stats.birthtimeNs) : Number.POSITIVE_INFINITY)));

export function heldBetween(
  id: string,
  entries: OverlayEntry[],
  from: Pick<StoredCheckpoint, "time">,
  to: Pick<StoredCheckpoint, "time">,
): HeldBetween {
  const isBetween = (ms: number): boolean => ms >= Date.parse(from.time) && ms <= Date.parse(to.time);
  const [listedThen, listedElsewhere] = [new Set<string>(), new Set<string>()];
  for (const { started, held } of entries.length ? readReceipts(id) : [])
    for (const path of held) (isBetween(Date.parse(started)) ? listedThen : listedElsewhere).add(path);
  const changed = entries.filter((entry) => listedThen.has(entry.path) || isBetween(changedMsOf(entry)));
  const overlay = overlayOf(id);
  const isOnlyThen = (entry: OverlayEntry): boolean =>
    !listedElsewhere.has(entry.path) &&
    isBetween(createdMsOf(entry)) &&
    isBetween(newestOf(filesOfHeld(overlay, entry)) ?? 0);
  return { changed, onlyThen: changed.filter(isOnlyThen) };
}
