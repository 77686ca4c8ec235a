import { spaceUsed } from "../support/files.ts";
import { machineFolder } from "./instance.ts";
import { savedFolder } from "./saved.ts";

/** What a session alone takes on the host's disk. A base image that others share is not counted. */
export interface Storage {
  diskBytes: number;
  savedMemoryBytes: number;
}

export const storageOf = (id: string): Storage => ({
  diskBytes: spaceUsed(machineFolder(id)),
  savedMemoryBytes: spaceUsed(savedFolder(id)),
});
