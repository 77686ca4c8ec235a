// Hands this terminal to a command in the guest, and takes it back as it was.
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import type { TerminalSize } from "../guest/guest.ts";
import type { Channel } from "../link/channel.ts";
import { TerminalModes } from "../support/terminal-modes.ts";
import { setRawLines } from "./output.ts";

export const terminalSize = (): TerminalSize => ({
  columns: process.stdout.columns || 80,
  rows: process.stdout.rows || 24,
});

/** Returns the function that restores the terminal. It also runs at any exit. */
export function takeTerminal(channel: Channel): () => void {
  const modes = new TerminalModes();
  const { onData } = channel;
  channel.onData = (stream, bytes, done) => {
    modes.see(bytes);
    onData(stream, bytes, done);
  };
  const resize = (): void => channel.message("resize", ...Object.values(terminalSize()).map(String));
  process.stdout.on("resize", resize);
  process.stdin.setRawMode(true);
  // Node's raw mode still turns "\n" into "\r\n", which breaks full-screen programs.
  spawnSync("stty", ["-opost"], { stdio: ["inherit", "ignore", "ignore"] });
  setRawLines(true);
  const restore = (): void => {
    process.off("exit", restore);
    setRawLines(false);
    try {
      const undo = modes.undoing();
      if (undo) fs.writeSync(1, `${undo}\x1b[0m`);
      process.stdin.setRawMode(false);
    } catch {
      // The terminal itself has gone.
    }
  };
  process.on("exit", restore);
  return restore;
}
