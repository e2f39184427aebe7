#!/bin/sh
# Installs the Debian packages that `make test` needs and this machine lacks.
# It changes nothing, and needs no root, if all are there.
set -eu

python=${PYTHON:-/usr/bin/python3}
PATH=$PATH:/usr/sbin:/sbin
missing=

# need PACKAGE COMMAND...: PACKAGE is missing if COMMAND fails.
need() {
	package=$1
	shift
	"$@" >/dev/null 2>&1 || missing="$missing $package"
}

has_c_headers() { echo '#include <stdlib.h>' | gcc -E -; }
has_compose() { command -v docker-compose || docker compose version; }

find_missing() {
	missing=
	need make command -v make
	need gcc command -v gcc # the race detector needs cgo
	need libc6-dev has_c_headers
	need jq command -v jq
	need thrift-compiler command -v thrift
	need python3-thrift "$python" -c 'import thrift.Thrift'
	need flake8 "$python" -c 'import flake8'
	need mypy "$python" -c 'import mypy'
	need zookeeper test -f /usr/share/java/zookeeper.jar
	need default-jre-headless command -v java
	need default-jdk-headless command -v javac
	need libthrift-java test -f /usr/share/java/thrift.jar
	need nftables command -v nft
	need util-linux command -v nsenter
	need e2fsprogs command -v mkfs.ext4
	need mount command -v losetup
	need iproute2 command -v ip
	need docker.io command -v docker
	need docker-compose has_compose
	need chromium command -v chromium
	need curl command -v curl
	need etcd-client command -v etcdctl
	need git command -v git
	need spin command -v spin
	need promtool command -v promtool
	need systemd command -v systemd-analyze # to verify the unit; it does not become init
}

fail() {
	echo "install-deps: $*" >&2
	exit 1
}

find_missing
[ -n "$missing" ] || exit 0

command -v apt-get >/dev/null ||
	fail "this system has no apt-get; install its equivalents of these Debian packages:$missing"
sudo=
if [ "$(id -u)" -ne 0 ]; then
	command -v sudo >/dev/null || fail "there is no sudo; as root, run: apt-get install$missing"
	sudo=sudo
fi

echo "install-deps: installing$missing" >&2
$sudo apt-get update -q
case "$missing " in *" promtool "*)
	# Before Debian 13 it comes only inside the server's package, which would start a service.
	if ! apt-cache show promtool 2>/dev/null | grep -q '^Package:'; then
		unpacked=$(mktemp -d)
		trap 'rm -rf "$unpacked"' EXIT
		(cd "$unpacked" && apt-get download -q prometheus && dpkg-deb --fsys-tarfile ./*.deb | tar -x ./usr/bin/promtool)
		$sudo install "$unpacked/usr/bin/promtool" /usr/local/bin/
		missing=$(echo "$missing" | sed 's/ promtool//')
	fi
	;;
esac
# $missing is a list of words, so it is not quoted.
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -q -y --no-install-recommends -o DPkg::Lock::Timeout=120 $missing

find_missing
[ -z "$missing" ] || fail "installed, but still not usable:$missing"
