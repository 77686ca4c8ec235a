import { expect, it } from "vitest";
import { newUser, ON } from "./user.ts";

it("lists and cancels 200 queued jobs with requests for the few that run, and none for the rest", async () => {
  const { project, requests, objects, nothingLeft } = await newUser("queue", { settings: { max_parallel: 2 } });
  for (let at = 0; at < 200; at++) await project.ok("job", "run", ...ON, "--", "sleep", "3600");
  const count = async (status) => (await project.json("job", "list")).filter((job) => job.status === status).length;
  const before = requests().length;
  expect([await count("running"), await count("queued")]).toEqual([2, 198]);
  expect(requests().slice(before)).toEqual([]);
  expect((await objects()).filter((name) => name.startsWith("job"))).toHaveLength(2);

  await project.ok("job", "cancel", "--all");
  expect(await count("cancelled")).toBe(200);
  await nothingLeft();
  expect(requests().length - before).toBeLessThan(40);
  expect(requests().filter((request) => request === "create jobs")).toHaveLength(2);
});
