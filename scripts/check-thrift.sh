#!/bin/sh
# Fails if the Go code in thrift/ is not what the IDL generates.
set -eu
cd "$(dirname "$0")/.."

fresh=$(mktemp -d)
trap 'rm -rf "$fresh"' EXIT
thrift/generate.sh "$fresh"

# If nothing was generated the pattern stays as it is, and diff fails on it.
for package in "$fresh"/*; do
	if ! diff -ru -x '*_test.go' "thrift/${package##*/}" "$package"; then
		echo "check-thrift: the generated code is out of date; run make thrift" >&2
		exit 1
	fi
done
