import { jobContract } from "../support/job-contract.ts";
import { newUser, ON } from "./user.ts";

jobContract({
  flags: ON,
  async newProject(name, ...lines) {
    const { project, objects } = await newUser(name, { lines, settings: { max_parallel: 1 } });
    return Object.assign(project, { objects });
  },
  leftOf: (project) => project.objects(),
});
