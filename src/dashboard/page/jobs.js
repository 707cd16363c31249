/** The list of running jobs, and the buttons that start a merge, a verify or a recovery. */

/**
 * @import { MergeAnswer, RecoverAnswer, VerifyAnswer } from "../../host/operations/requests.ts"
 * @import { LiveStatus } from "./api.js"
 */
import { call, messageOf } from "./api.js";
import { bar, byId, bytesText, countText, durationText, make, visible } from "./dom.js";

const MOST_OUTCOMES = 4;
let ownJobs = 0;

/** @param {{ percent: number | null, seconds_left: number | null }} progress */
function forecastText({ percent, seconds_left: seconds }) {
  return (
    (percent === null ? "" : `${percent}% · `) + (seconds === null ? "" : `about ${durationText(seconds)} left · `)
  );
}

/** Every member's jobs, and the migrations. @param {LiveStatus} status */
export function showJobs({ jobs, migrations, members = [] }) {
  const all = [
    ...jobs.map((job) => ({ ...job, place: "" })),
    ...members.flatMap(({ url, state, jobs: own }) =>
      state === "self" ? [] : own.map((job) => ({ ...job, place: ` on ${url}` })),
    ),
  ];
  const rows = [
    ...all
      .filter(({ kind }) => kind !== "migration")
      .flatMap(({ kind, subject, place, done_bytes: done, total_bytes: total, ...progress }) => [
        make(
          "div.row",
          make("b", (subject ? `${kind} of ${subject}` : kind) + place),
          make("span.muted", forecastText(progress) + bytesText(done) + (total > 0 ? ` of ${bytesText(total)}` : "")),
        ),
        total > 0 ? bar(["busy", done / total]) : "",
      ]),
    ...migrations
      .filter(({ dir, state }) => dir !== "" || state === "running")
      .flatMap(({ bucket, dir, state, moved, moved_bytes: bytes, at, ...progress }) => [
        make(
          "div.row",
          make("b", `${dir || "The old tree"} into ${bucket}`),
          make(
            "span.muted",
            `${state === "done" ? "" : forecastText(progress)}${countText(moved, "file")} · ${bytesText(bytes)}`,
          ),
          make(`span.pill.${state === "done" ? "ok" : "busy"}`, state),
        ),
        state !== "done" && progress.percent !== null ? bar(["busy", progress.percent / 100]) : "",
        at ? make("p.muted", `Now at ${visible(at)}`) : "",
      ]),
  ];
  byId("jobs").replaceChildren(...(rows.length > 0 ? rows : [make("p.muted", "Nothing is running.")]));
}

/** A count of zero is left out, because a gap or a lost disk hides blobs that nobody can count. @param {VerifyAnswer} answer */
function damageText({ damaged, lost_count: lost, gaps, on_lost_disks: loss }) {
  const disks = gaps.filter(({ file, disk }) => file === disk).length;
  const parts = [
    damaged.length > 0 && countText(damaged.length, "damaged file"),
    lost > 0 && countText(lost, "unreadable blob"),
    gaps.length > disks && `${countText(gaps.length - disks, "gap")} with an unknown number of blobs`,
    disks > 0 && countText(disks, "lost disk") + (loss ? ` with about ${loss.percent}% of the blobs` : ""),
  ];
  return parts.filter(Boolean).join(", ") || "no damage";
}

/** @param {VerifyAnswer} answer */
const placeText = ({ scope }) => (scope.member ? " on this host" : "");

/** @param {RecoverAnswer} answer */
function recoveryText(answer) {
  const failure = answer.repairs.find(({ error }) => error)?.error;
  const made = countText(answer.repairs.filter(({ error }) => !error).length, "repair");
  const left = `Left${placeText(answer)}: ${damageText(answer)}.`;
  return `Made ${made}, and fetched ${bytesText(answer.fetched_bytes)}. ${left}${failure ? ` A repair failed: ${failure}` : ""}`;
}

/** @type {Record<string, (answer: MergeAnswer & RecoverAnswer) => string>} */
const SUMMARIES = {
  merge: ({ merged, failed, lost_count: lost }) =>
    `Merged ${countText(merged.length, "group")}.${lost > 0 ? ` Unreadable blobs: ${lost}.` : ""}${failed[0] ? ` ${failed.length} failed: ${failed[0].error}` : ""}`,
  verify: (answer) => `Checked ${bytesText(answer.checked_bytes)}${placeText(answer)}: ${damageText(answer)}.`,
  recover: recoveryText,
};

/** Runs a job. Only its last line is used, since its progress shows in the list of jobs. @param {string} kind */
async function run(kind) {
  const { body } = await call(`admin/${kind}`, { method: "POST" });
  const reader = /** @type {NonNullable<typeof body>} */ (body).pipeThrough(new TextDecoderStream()).getReader();
  let last = "";
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    last += next.value;
    last = last.slice(last.lastIndexOf("\n", last.length - 2) + 1);
  }
  const { result, error = "The job was cut off." } = JSON.parse(last);
  if (!result) throw new Error(error);
  return make(result.ok ? "p" : "p.bad", SUMMARIES[kind](result));
}

for (const button of /** @type {NodeListOf<HTMLButtonElement>} */ (document.querySelectorAll("[data-job]"))) {
  const onClick = async () => {
    button.disabled = true;
    ownJobs++;
    const outcome = await run(button.dataset.job ?? "").catch((error) => make("p.bad", messageOf(error)));
    outcome.prepend(make("span.muted", `${new Date().toLocaleTimeString()} `));
    byId("outcomes").replaceChildren(outcome, ...[...byId("outcomes").children].slice(0, MOST_OUTCOMES - 1));
    ownJobs--;
    button.disabled = false;
  };
  button.addEventListener("click", () => void onClick());
}

// Leaving the page cancels a job that it has started.
addEventListener("beforeunload", (event) => ownJobs > 0 && event.preventDefault());
