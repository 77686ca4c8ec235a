// Finds a sandbox's overlay in its instance. The file server is given the folder instead, since its jail has other paths.
import { overlayFolder } from "../store/paths.ts";
import { resolved } from "../support/files.ts";
import { Overlay } from "./overlay.ts";

export const overlayOf = (id: string): Overlay => new Overlay(resolved(overlayFolder(id)));
