import type { Command } from "commander";
import { say } from "../output.ts";
import type { Context } from "../program.ts";

const images = (): typeof import("../../sdk/images.ts") => require("../../sdk/images.js");

export function register(program: Command, _context: Context): void {
  const image = program.command("image").description("the base image that new sandboxes start from");
  image
    .command("build")
    .description("build the image and the runtime anew, with today's packages")
    .action(async () => {
      await images().buildImage(say);
      say("the image is ready; sandboxes that exist keep their own until `vibebox reset`");
    });
}
