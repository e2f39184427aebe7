#!/bin/sh
# Builds an archive for each platform, a .deb for each Linux one, and SHA256SUMS.
# The same source, Go release and tools give the same bytes. It needs GNU tar, and
# dpkg-deb for Linux.
#
#   PLATFORMS           OS/ARCH ...; by default Linux and macOS, amd64 and arm64
#   VERSION             by default the commit's tag, or else its date and hash
#   SOURCE_DATE_EPOCH   the time of every file; by default the commit's
#   DIST                the folder to write to; by default dist
set -eu
cd "$(dirname "$0")/.."
umask 022
export LC_ALL=C TZ=UTC

fail() {
	echo "dist: $*" >&2
	exit 1
}

commit() { git log -1 --date=format-local:%Y%m%d%H%M%S --format="$1" || fail "outside a git checkout, set VERSION and SOURCE_DATE_EPOCH"; }

: "${PLATFORMS:=linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}" "${DIST:=dist}"
[ -n "${SOURCE_DATE_EPOCH:-}" ] || SOURCE_DATE_EPOCH=$(commit %ct)
export SOURCE_DATE_EPOCH
if [ -z "${VERSION:-}" ]; then
	VERSION=$(git describe --tags --exact-match --match 'v[0-9]*' 2>/dev/null || commit v0.0.0-%cd-%H | cut -c 1-34)
	git diff --quiet HEAD || VERSION=$VERSION+dirty
fi
echo "$VERSION" | grep -Eqx 'v[0-9]+\.[0-9]+\.[0-9]+[-+.0-9A-Za-z]*' || fail "VERSION must look like v1.2.3, not \"$VERSION\""
for platform in $PLATFORMS; do
	case $platform in
	linux/amd64 | linux/arm64 | darwin/amd64 | darwin/arm64) ;;
	*) fail "PLATFORMS are linux or darwin, then /amd64 or /arm64, not \"$platform\"" ;;
	esac
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM
mkdir "$work/out" "$work/completions"

# build OS/ARCH makes $work/OS/ARCH/mrpd, unless it is there.
build() {
	[ -e "$work/$1/mrpd" ] || CGO_ENABLED=0 GOOS=${1%/*} GOARCH=${1#*/} GOAMD64=v1 GOARM64=v8.0 GOFLAGS='' \
		go build -trimpath -buildvcs=false -o "$work/$1/mrpd" \
		-ldflags "-s -w -buildid= -X $(go list -m)/internal/base.release=$VERSION" ./cmd/mrpd
}

# put MODE FILE TARGET copies a file, and makes the folders above it.
put() { mkdir -p "$(dirname "$3")" && install -m "$1" "$2" "$3"; }

# put_docs FOLDER copies the manual and the example configurations.
put_docs() {
	find ./*.md LICENSE docs configs -type f 2>/dev/null | while read -r file; do put 644 "$file" "$1/$file"; done
}

archive() {
	name=mrpd_${VERSION#v}_${1%/*}_${1#*/}
	put 755 "$work/$1/mrpd" "$work/$name/mrpd"
	put_docs "$work/$name"
	cp -R "$work/completions" "$work/$name/"
	tar -C "$work" --format=gnu --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -cf "$work/out/$name.tar" "$name"
	gzip -n "$work/out/$name.tar"
}

deb() {
	arch=${1#*/} tree=$work/$1/deb
	put 755 "$work/$1/mrpd" "$tree/usr/bin/mrpd"
	put 644 packaging/mrpd.service "$tree/lib/systemd/system/mrpd.service"
	put 644 packaging/mrpd.env "$tree/etc/default/mrpd"
	put 644 "$work/completions/mrpd.bash" "$tree/usr/share/bash-completion/completions/mrpd"
	put 644 "$work/completions/mrpd.zsh" "$tree/usr/share/zsh/vendor-completions/_mrpd"
	put 644 "$work/completions/mrpd.fish" "$tree/usr/share/fish/vendor_completions.d/mrpd.fish"
	put_docs "$tree/usr/share/doc/mrpd"
	mv "$tree/usr/share/doc/mrpd/LICENSE" "$tree/usr/share/doc/mrpd/copyright"
	size=$(find "$tree" -type f -exec cat {} + | wc -c)
	for script in postinst prerm postrm; do put 755 "packaging/deb/$script" "$tree/DEBIAN/$script"; done
	echo /etc/default/mrpd >"$tree/DEBIAN/conffiles"
	# With ~ for -, a pre-release sorts before its release.
	sed "s/@VERSION@/$(echo "${VERSION#v}" | tr - '~')/; s/@ARCH@/$arch/; s/@SIZE@/$((size / 1024))/" packaging/deb/control >"$tree/DEBIAN/control"
	find "$tree" -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
	dpkg-deb --root-owner-group -Zgzip -z6 --build "$tree" "$work/out/mrpd_${VERSION#v}_$arch.deb" >/dev/null
}

host=$(go env GOHOSTOS)/$(go env GOHOSTARCH)
build "$host"
for shell in bash zsh fish; do "$work/$host/mrpd" completion $shell >"$work/completions/mrpd.$shell"; done
for platform in $PLATFORMS; do
	echo "dist: building $VERSION for $platform" >&2
	build "$platform"
	archive "$platform"
	[ "${platform%/*}" != linux ] || deb "$platform"
done

(cd "$work/out" && sha256sum mrpd_* >SHA256SUMS)
mkdir -p "$DIST"
mv "$work"/out/* "$DIST/"
cat "$DIST/SHA256SUMS"
