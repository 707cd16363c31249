import type { Disk } from "../disk/disk.ts";
import type { JobControl, Pace } from "./pace.ts";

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
