// Follows the modes that a program's output switches in a terminal, so that they can be undone or set again.

const ESC = "\x1b";
const SWITCH = new RegExp(`${ESC}\\[(?:\\?([\\d;]{1,40})([hl])|>(\\d{1,2})u|<\\d?u|>4(?:;(\\d))?m)`, "g");
const LONGEST = 48;

/** Cursor keys, the cursor, line wrap, the other screen, the mouse, focus, paste, and held drawing. */
const FOLLOWED = new Set([1, 7, 25, 47, 1047, 1049, 1000, 1002, 1003, 1004, 1005, 1006, 1015, 2004, 2026, 2031]);
const ON_BY_DEFAULT = new Set([7, 25]);

export class TerminalModes {
  /** For each mode that is not at its default: how to set it, and how to undo it. */
  private readonly changed = new Map<number | string, { set: string; undo: string }>();
  private carry = "";

  see(output: Buffer): void {
    const text = this.carry + output.toString("latin1");
    let end = 0;
    for (const match of text.matchAll(SWITCH)) {
      const [whole, modes, letter, keyboard, otherKeys] = match;
      end = match.index + whole.length;
      for (const mode of modes?.split(";").map(Number) ?? []) {
        const [set, undo] = ON_BY_DEFAULT.has(mode) ? ["l", "h"] : ["h", "l"];
        if (FOLLOWED.has(mode)) this.note(mode, letter === set, `${ESC}[?${mode}${set}`, `${ESC}[?${mode}${undo}`);
      }
      if (whole.endsWith("u")) this.note("keyboard", keyboard !== undefined, whole, `${ESC}[<u`);
      if (whole.endsWith("m")) this.note("other keys", Number(otherKeys ?? 0) > 0, whole, `${ESC}[>4m`);
    }
    this.carry = text.slice(Math.max(end, text.length - LONGEST));
  }

  setting(): string {
    return [...this.changed.values()].map(({ set }) => set).join("");
  }

  undoing(): string {
    return [...this.changed.values()]
      .map(({ undo }) => undo)
      .reverse()
      .join("");
  }

  private note(mode: number | string, isSet: boolean, set: string, undo: string): void {
    if (isSet) this.changed.set(mode, { set, undo });
    else this.changed.delete(mode);
  }
}
