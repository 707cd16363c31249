#!/usr/bin/env bash
# `npm test`. With arguments it is `bun test`. With none it runs everything, in four processes side by side.
set -uo pipefail
cd "$(dirname "$0")/.."

bun_test=(bun test --timeout 300000)
(($# == 0)) || exec "${bun_test[@]}" "$@"

# These need neither real time nor a real disk, so they can take the CPU that the others leave.
crashes=(test/engine/crash.test.ts test/engine/warm/crash.test.ts)
models=(
  test/engine/{model,dead-ranges}.test.ts
  test/recovery/plan-shards.test.ts
  test/src/warm/{sites,invariants}.test.ts
  test/src/cluster/{simulation,far-sites,needed-copies}.test.ts
)
seeded=("${crashes[@]}" "${models[@]}")
# These spend most of their time waiting for real clusters and disks.
clusters=(test/src/cluster test/upgrade test/src/disks.test.ts)
# These keep a thousand connections within timeouts of a few seconds, so they run last, with the machine to themselves.
alone=test/src/net/slow-clients.test.ts
ignore_seeded=("${seeded[@]/#/--path-ignore-patterns=}")
ignore_clusters=(--path-ignore-patterns='test/src/cluster/**' --path-ignore-patterns='test/upgrade/**' --path-ignore-patterns=test/src/disks.test.ts)

logs=$(mktemp -d)
trap 'jobs -p | xargs -r kill; rm -rf "$logs"' EXIT
nice -n 19 "${bun_test[@]}" "${crashes[@]/#/./}" >"$logs/crashes" 2>&1 &
crashes_job=$!
nice -n 19 "${bun_test[@]}" "${models[@]/#/./}" >"$logs/models" 2>&1 &
models_job=$!
TEST_PORTS=upper "${bun_test[@]}" "${ignore_seeded[@]}" "${clusters[@]/#/./}" >"$logs/clusters" 2>&1 &
clusters_job=$!

status=0
"${bun_test[@]}" "${ignore_seeded[@]}" "${ignore_clusters[@]}" --path-ignore-patterns="$alone" || status=1
wait "$clusters_job" || status=1
cat "$logs/clusters"
wait "$crashes_job" || status=1
cat "$logs/crashes"
wait "$models_job" || status=1
cat "$logs/models"
"${bun_test[@]}" "./$alone" || status=1
((status == 0)) || echo "Some tests failed: see the five summaries above." >&2
exit "$status"
