#!/usr/bin/env bash
# Usage: fuzz.sh TIME [REGEXP]. Fuzzes each target whose "./package:FuzzName" matches.
# A failing input is kept under the package's testdata.
set -euo pipefail
cd "$(dirname "$0")/.."
log=$(mktemp)
trap 'rm -f "$log"' EXIT

targets=$(grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z0-9_]*' ./* | sed 's|/[^/]*:func |:|' | grep -E "${2:-}" | sort) || {
	echo "no fuzz target matches $2" >&2
	exit 1
}
failed=()
for target in $targets; do
	echo "$target"
	# By default, shortening one input of a slow target can take a minute of its time.
	go test "${target%:*}" -run '^$' -fuzz "^${target##*:}\$" -fuzztime "$1" -fuzzminimizetime 20x | tee "$log" && continue
	# Go's fuzzer now and then reports the end of its own time as a failure, with no input.
	grep -qx '    context deadline exceeded' "$log" || failed+=("$target")
done
if [ ${#failed[@]} -gt 0 ]; then
	echo "failed: ${failed[*]}" >&2
	exit 1
fi
