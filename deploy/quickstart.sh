#!/usr/bin/env bash
# Installs the packages, builds, starts a local cluster, benchmarks it, shows its stats and stops it.
set -euo pipefail
cd "$(dirname "$0")/.."

say() { printf '\n== %s\n' "$*" >&2; }

say "Installing any Debian packages that the build lacks"
deploy/install-packages.sh
say "Building into build/bin"
cmake -B build >&2
cmake --build build --parallel "$(nproc)" --target sacache sacache-cachenode sacache-storagenode >&2

dir=$(mktemp -d)
up=
stop() {
    if [[ -n $up ]] && kill "$up" 2>/dev/null; then
        wait "$up" || true
    fi
    rm -rf "$dir"
}
trap stop EXIT

say "Starting 4 cache nodes and 2 storage nodes on loopback"
build/bin/sacache up --dir "$dir/cluster" --cache-size 8MiB --port 0 >"$dir/log" 2>&1 &
up=$!
until grep -qs '^ready' "$dir/log"; do
    if ! kill -0 "$up" 2>/dev/null; then
        cat "$dir/log" >&2
        exit 1
    fi
    sleep 0.1
done
export SACACHE_CLUSTER=$dir/cluster/cluster.yaml

say "sacache bench --zipf 0.99 --objects 10000 --requests 200000 --sizes web"
build/bin/sacache bench --zipf 0.99 --objects 10000 --requests 200000 --sizes web
say "sacache stats"
build/bin/sacache stats
say "Stopping the cluster. To keep one running: build/bin/sacache up --dir demo"
