#!/usr/bin/env bash
# Installs the last commit outside the checkout, from `npm pack` and from a git URL, and uses each.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
pid=
trap '[ -z "$pid" ] || kill "$pid"; rm -rf "$work"' EXIT

git clone -q "$root" "$work/clone"
archive=$(cd "$work/clone" && npm pack --silent --pack-destination "$work")

check() {
  local prefix=$work/$1 url=
  npm install --global --install-links --prefix "$prefix" --no-audit --no-fund --loglevel=error "$2"
  cd "$prefix"
  bin/hayloft serve --data data --listen 127.0.0.1:0 2>log &
  pid=$!
  for _ in $(seq 300); do
    url=$(sed -n 's/.*"url":"\([^"]*\)".*/\1/p' log)
    [ -z "$url" ] || break
    sleep 0.1
  done
  [ -n "$url" ] || { cat log; exit 1; }
  curl -sSf -o /dev/null -T "$root/README.md" "$url/blobs/test/a"
  bin/hayloft merge --server "$url"
  curl -sSf "$url/blobs/test/a" | cmp - "$root/README.md"
  curl -sSf -o /dev/null "$url/dashboard/app.js"
  kill "$pid"
  wait "$pid"
  pid=
  echo "Installed from $1, it serves."
}

check pack "$work/$archive"
check git "git+file://$work/clone"
