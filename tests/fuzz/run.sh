#!/usr/bin/env bash
# Builds the fuzz targets with libFuzzer, ASan and UBSan, and runs them.
#
#     tests/fuzz/run.sh [SECONDS] [TARGET...]     by default all, for 600 s each
#
# As many run at once as there are cores, or JOBS. Logs, grown corpora and failing inputs stay in
# build-fuzz/runs/TARGET. Once a fault is fixed, copy its input to tests/fuzz/seeds/TARGET.
set -euo pipefail
cd "$(dirname "$0")/../.."

seconds=600
if [[ ${1:-} =~ ^[1-9][0-9]*$ ]]; then
    seconds=$1
    shift
fi
mapfile -t known < <(ls tests/fuzz/seeds)
targets=("$@")
((${#targets[@]} > 0)) || targets=("${known[@]}")
for target in "${targets[@]}"; do
    if [[ ! -f tests/fuzz/fuzz_$target.c ]]; then
        echo "usage: $0 [SECONDS] [TARGET...], where the targets are: ${known[*]}" >&2
        exit 2
    fi
done

deploy/install-packages.sh soak
CC=clang cmake -G Ninja -B build-fuzz -DSACACHE_FUZZ=ON >/dev/null
cmake --build build-fuzz --parallel "$(nproc)" --target "${targets[@]/#/fuzz_}" |
    { grep -v '^\[' || true; }

fuzz() {
    local target=$1 dir=build-fuzz/runs/$1 status=0 TIMEFORMAT='%0R s, %1U+%1S s of CPU'
    mkdir -p "$dir/corpus"
    # The product's own log is muted, since most inputs make it complain.
    { time nice -n 15 "build-fuzz/tests/fuzz_$target" -max_total_time="$seconds" -max_len=4096 \
        -timeout=120 -close_fd_mask=2 -artifact_prefix="$dir/" \
        "$dir/corpus" "tests/fuzz/seeds/$target" >"$dir/log" 2>&1; } 2>"$dir/time" || status=$?
    if ((status != 0)); then
        tail -n 60 "$dir/log"
        echo "$target: FAILED; see $dir/log"
        return 1
    fi
    awk -v target="$target" -v time="$(<"$dir/time")" \
        '$2 == "DONE" { print target ": " time ", " substr($1, 2) " inputs, " $4 " edges" }' \
        "$dir/log"
}

export -f fuzz
export seconds UBSAN_OPTIONS=print_stacktrace=1
# shellcheck disable=SC2016
printf '%s\n' "${targets[@]}" | xargs -n 1 -P "${JOBS:-$(nproc)}" bash -c 'fuzz "$0"'
