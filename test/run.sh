#!/usr/bin/env bash
# `npm test`. With arguments it is `bun test`; with none it runs everything, on two cores.
set -uo pipefail
cd "$(dirname "$0")/.."

bun_test=(bun test --timeout 180000)
(($# == 0)) || exec "${bun_test[@]}" "$@"

# These need neither real time nor a real disk, so they can take the CPU that the others leave.
seeded=(test/engine/crash.test.ts test/engine/warm/crash.test.ts test/src/cluster/simulation.test.ts)
log=$(mktemp)
trap 'jobs -p | xargs -r kill; rm -f "$log"' EXIT
nice -n 19 "${bun_test[@]}" "${seeded[@]/#/./}" >"$log" 2>&1 &

status=0
"${bun_test[@]}" "${seeded[@]/#/--path-ignore-patterns=}" || status=1
wait $! || status=1
cat "$log"
((status == 0)) || echo "Some tests failed: see both summaries above." >&2
exit "$status"
