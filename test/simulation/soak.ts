/** `npm run soak`: runs fresh seeds of the simulation for a while, and prints those that fail. */
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import { STORMS } from "./plan.ts";
import { simulate } from "./simulation.ts";

const USAGE = `npm run soak -- [--minutes 10] [--storm ${Object.keys(STORMS).join("|")}] [--first SEED] [--seeds COUNT] [--until-failure] [--log]`;
const OPTIONS = {
  minutes: { type: "string" },
  storm: { type: "string", default: "wide" },
  first: { type: "string", default: String(randomInt(1e6, 1e9)) },
  seeds: { type: "string", default: "Infinity" },
  "until-failure": { type: "boolean" },
  log: { type: "boolean" },
};

function readOrder() {
  try {
    const { values } = parseArgs({ options: OPTIONS });
    const [first, seeds] = [Number(values.first), Number(values.seeds)];
    const minutes = Number(values.minutes ?? (Number.isFinite(seeds) ? "Infinity" : 10));
    if (!Number.isInteger(first) || !(seeds >= 1 && minutes > 0)) throw new Error("A number is not valid.");
    if (!Object.hasOwn(STORMS, values.storm)) throw new Error(`There is no storm "${values.storm}".`);
    return { ...values, first, seeds, minutes };
  } catch (error) {
    console.error(`${error.message}\nUsage: ${USAGE}`);
    process.exit(2);
  }
}

/** The plan, and then the faults and the hosts' logs in the order of virtual time. */
function printLog({ cluster, plan, victim }) {
  const features = Object.keys(plan.has).filter((feature) => plan.has[feature]);
  console.log(JSON.stringify({ ...plan.options, features, victim }));
  const lines = cluster.slots.flatMap(({ index, logged }) => logged.map((entry) => ({ index, ...entry })));
  for (const { atMs, index, message, ...fields } of lines.sort((a, b) => a.atMs - b.atMs))
    console.log(((atMs - cluster.time.startMs) / 1000).toFixed(3), `host ${index}:`, message, JSON.stringify(fields));
}

const order = readOrder();
const startMs = performance.now();
const failed = [];
let current;
// A bug in a host's background work ends a real process, so here it fails the seed.
process.on("unhandledRejection", (error) => current?.fail(error));
console.log(`Running the storm "${order.storm}" from seed ${order.first}.`);
let count = 0;
while (count < order.seeds && performance.now() - startMs < order.minutes * 60_000) {
  const seed = order.first + count++;
  const onStart = (simulation) => {
    current = simulation;
  };
  const error = await simulate(seed, order.storm, { onStart }).then(
    () => undefined,
    (thrown) => current?.failure ?? thrown,
  );
  if (order.log) printLog(current);
  current = undefined;
  if (!error) continue;
  failed.push(seed);
  console.log(`Seed ${seed} failed: ${order.log ? error.stack : error.message}`);
  if (order["until-failure"]) break;
}
const seconds = (performance.now() - startMs) / 1000;
console.log(
  `${count} seeds in ${seconds.toFixed(0)} s (${(count / seconds).toFixed(2)} a second), and ${failed.length} failed.`,
);
if (failed.length > 0)
  console.log(`To replay one: npm run soak -- --storm ${order.storm} --first ${failed[0]} --seeds 1 --log`);
process.exit(failed.length > 0 ? 1 : 0);
