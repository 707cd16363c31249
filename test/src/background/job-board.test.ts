import { expect, test } from "bun:test";
import { JobBoard } from "../../../src/background/job-board.ts";
import { FakeClock } from "../../support/memory-host.ts";

test("a job whose total becomes known after its start shows a percentage from then on", async () => {
  const board = new JobBoard(new FakeClock());
  let total = 0;
  await board.run({ kind: "arrival", totalBytes: () => total }, {}, async ({ onBytes }) => {
    onBytes(10);
    expect(board.running).toMatchObject([{ total_bytes: 0, percent: null }]);
    total = 100;
    onBytes(10);
    expect(board.running).toMatchObject([{ total_bytes: 100, percent: 20 }]);
  });
});
