/** The samples from which the console draws its charts. */
import { expect, test } from "bun:test";
import { Traffic } from "../../../src/web/traffic.ts";
import { TrafficHistory } from "../../../src/web/traffic-history.ts";

test("the history keeps one hour, adds up all threads and both APIs, and ends with the present", () => {
  const traffic = new Traffic();
  const thread = new Traffic(traffic.addThread());
  const history = new TrafficHistory(traffic);
  for (let seconds = 10; seconds <= 7200; seconds += 10) {
    traffic.note("native", "GET", 404, performance.now());
    thread.note("s3", "HEAD", 200, performance.now());
    thread.note("s3", "PUT", 200, performance.now());
    history.record(seconds);
  }
  thread.note("native", "PUT", 503, performance.now());

  const samples = history.since(0, 7205);
  expect(samples.length).toBe(362);
  expect(samples[0]).toMatchObject({ uptime_seconds: 3600, reads: 720, writes: 360, errors: 0 });
  expect(samples.at(-1)).toMatchObject({ uptime_seconds: 7205, reads: 1440, writes: 720, errors: 1 });
  expect(samples.at(-1).latencies.reduce((sum, count) => sum + count)).toBe(2161);
  expect(history.since(7190, 7205).map((sample) => sample.uptime_seconds)).toEqual([7200, 7205]);
});
