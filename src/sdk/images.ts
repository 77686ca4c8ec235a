import { cached, collectGarbage, ensure, type Progress } from "../image/cache.ts";
import { ensureImages } from "../image/recipes.ts";
import { COMMANDS, type ToolName, toolRecipe } from "../image/tools.ts";
import { withLock } from "../store/lock.ts";
import { cacheFolder } from "../store/paths.ts";
import { sessionIds } from "../store/sessions.ts";
import { errorMessage, VibeboxError } from "../support/errors.ts";
import { reloadSandbox } from "./approve.ts";

async function usingCache<T>(work: () => Promise<T>): Promise<T> {
  try {
    return await withLock(cacheFolder(), "shared", work);
  } finally {
    collectGarbage();
  }
}

export async function buildImage(progress: Progress): Promise<void> {
  await usingCache(() => ensureImages({ base: true, refresh: true }, progress));
}

/** Gives the failures. A tool that fails keeps the version that it had, and one that was never there fails no update. */
export async function updateTools(progress: Progress): Promise<VibeboxError[]> {
  const update = async (name: ToolName): Promise<VibeboxError[]> => {
    try {
      await ensure(toolRecipe(name), progress, true);
      progress(`${name} is up to date`);
    } catch (error) {
      const message = `could not fetch ${name}: ${errorMessage(error)}`;
      if (cached(toolRecipe(name)))
        return [
          new VibeboxError("download_failed", message, undefined, error instanceof VibeboxError ? error.details : []),
        ];
      progress(message);
    }
    return [];
  };
  const names = Object.keys(COMMANDS) as ToolName[];
  const failures = (await usingCache(() => Promise.all(names.map(update)))).flat();
  await Promise.allSettled(sessionIds().map((id) => reloadSandbox(id)));
  const nothing = !names.some((name) => cached(toolRecipe(name)));
  return nothing ? [new VibeboxError("download_failed", "no tool could be fetched", "Check the network.")] : failures;
}
