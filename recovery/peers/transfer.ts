import type { Clock } from "../../engine/clock.ts";
import { createPace, type JobControl } from "../../engine/concurrency/pace.ts";
import type { Transfer } from "./peer.ts";

export function startTransfer(clock: Clock, control: JobControl, onExpected?: (bytes: number) => void): Transfer {
  const pace = createPace(clock, control);
  const transfer: Transfer = {
    control,
    fetchedBytes: 0,
    expect: (bytes) => onExpected?.(bytes),
    fetched(bytes) {
      transfer.fetchedBytes += bytes;
      return pace(bytes);
    },
  };
  return transfer;
}
