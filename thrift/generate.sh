#!/bin/sh
# Generates the Go packages mrpd and uringpaxos from the IDL beside this script.
#
# Usage: generate.sh [OUTDIR]    (default: this script's folder)
set -eu

here=$(cd "$(dirname "$0")" && pwd)
out=${1:-$here}

# Another compiler gives other output, which would fail the check in CI.
case $(thrift --version 2>&1) in
*" 0.17."*) ;;
*)
	echo "generate.sh needs the Thrift compiler 0.17 (Debian 12: apt-get install thrift-compiler)" >&2
	exit 1
	;;
esac

mkdir -p "$out"
for name in mrpd uringpaxos; do
	thrift --gen go:skip_remote -out "$out" "$here/$name.thrift"
	gofmt -w "$out/$name"
done
