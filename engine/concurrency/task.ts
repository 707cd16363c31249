import type { Clock } from "../clock.ts";
import type { Disk } from "../disk/disk.ts";
import { createPace, type JobControl, type Pace } from "./pace.ts";

export interface TaskEnvironment {
  disk: Disk;
  pace: Pace;
}

/** Heavy work that needs nothing but files and plain arguments, and so can run in a Worker. */
export interface Task<Input, Output> {
  name: string;
  run(environment: TaskEnvironment, input: Input): Promise<Output>;
}

export type TaskRunner = <Input, Output>(
  task: Task<Input, Output>,
  input: Input,
  control: JobControl,
) => Promise<Output>;

/** Runs tasks on the calling thread. */
export function inlineRunner(disk: Disk, clock: Clock): TaskRunner {
  return (task, input, control) => task.run({ disk, pace: createPace(clock, control) }, input);
}
