/** The alert rules agree with the verdict: what is degraded opens a ticket, and what is failing pages. */
import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { ROOT, run, tempDir } from "../../support/processes.ts";
import { has } from "../../support/programs.ts";

const verdict = (state) => ({ [`hayloft_health{state="${state}"}`]: 1 });
const ONE_DOWN = { 'up{instance="b"}': 0, 'hayloft_member_up{member="b"}': 0 };

/** Each situation's series, and the severities that fire after it has lasted an hour. */
const SITUATIONS = {
  healthy: [{ ...verdict("healthy"), 'hayloft_health{state="failing"}': 0, "up{}": 1 }, []],
  "degraded for any cause": [verdict("degraded"), ["ticket"]],
  "failing for any cause": [verdict("failing"), ["page"]],
  "a member is down": [{ ...verdict("degraded"), ...ONE_DOWN }, ["ticket"]],
  "a member has a lost disk, damage and a weak warm version": [
    {
      ...verdict("degraded"),
      'hayloft_disk_up{disk="/1"}': 0,
      'hayloft_groups{health="damaged"}': 1,
      'hayloft_warm_versions{spare_failures="0"}': 1,
    },
    ["ticket"],
  ],
  "no host answers": [{ "up{}": 0, 'up{instance="b"}': 0 }, ["page"]],
  "one of two standalone hosts is down": [{ ...verdict("healthy"), 'up{instance="b"}': 0 }, ["page"]],
};

test.if(has("promtool"))("each situation fires only the severity of its verdict", async () => {
  const tests = Object.entries(SITUATIONS).map(([name, [series, severities]]) => ({
    name,
    interval: "1m",
    input_series: Object.entries(series).map(([text, value]) => ({
      series: text.replace("{", text.includes("instance") ? '{job="hayloft",' : '{job="hayloft",instance="a",'),
      values: `${value}x60`,
    })),
    promql_expr_test: [
      {
        expr: 'group by (severity) (ALERTS{alertstate="firing"})',
        eval_time: "1h",
        exp_samples: severities.map((severity) => ({ labels: `{severity="${severity}"}`, value: 1 })),
      },
    ],
  }));
  const path = `${tempDir()}/tests.json`;
  writeFileSync(path, JSON.stringify({ rule_files: [`${ROOT}/build/alerts.yml`], tests }));
  expect(await run(["promtool", "test", "rules", path])).toMatchObject({ status: 0, stderr: "" });
});
