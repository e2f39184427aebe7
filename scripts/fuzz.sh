#!/bin/sh
# Runs each fuzz test for a time, such as 30s. Go fuzzes only one at once.
set -eu

time=${1:?usage: scripts/fuzz.sh TIME}
cd "$(dirname "$0")/.."
grep -rHoE --include='*_test.go' '^func Fuzz\w+' client cmd internal node services | while IFS=': ' read -r file _ name; do
	echo "$name in $(dirname "$file")"
	go test "./$(dirname "$file")" -run '^$' -fuzz "^$name\$" -fuzztime "$time"
done
