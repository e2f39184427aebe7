package test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/test/harness"
)

// A shell runs a user's commands in a folder outside the checkout.
type shell struct {
	t   *testing.T
	ctx context.Context
	dir string
}

func (sh shell) try(script string) (string, error) {
	cmd := harness.Command(sh.ctx, "sh", "-euc", script)
	// These flags are those of make dist, so that all the builds share one cache.
	cmd.Dir, cmd.Env = sh.dir, append(cmd.Env, "ROOT="+root, "CGO_ENABLED=0", "GOFLAGS=-trimpath", "GIT_CONFIG_GLOBAL=/dev/null")
	return harness.Output(cmd)
}

func (sh shell) run(script string) string {
	sh.t.Helper()
	out, err := sh.try(script)
	must(sh.t, err)
	return out
}

// runsDev checks that an installed binary runs a cluster, with its status page, and delivers what
// a command sends.
func (sh shell) runsDev(path, sender string) {
	sh.t.Helper()
	ports, err := harness.ReservePorts()
	must(sh.t, err)
	defer ports.Release()
	dir := sh.t.TempDir()
	p, err := harness.Binary("env").Start(dir, "-C", dir, path, "dev", "--data", "data", "--port", fmt.Sprint(ports.First))
	must(sh.t, err)
	defer func() { must(sh.t, p.Terminate(sh.ctx)) }()
	ctx, node := within(sh.t, patience), harness.Endpoint{ID: 1, HTTPAddr: ports.Addr(100)}
	must(sh.t, node.WaitPage(ctx, "/readyz", http.StatusOK, ""))
	must(sh.t, node.WaitPage(ctx, "/page/main.js", http.StatusOK, "status.json"))
	wantText(sh.t, sh.run(fmt.Sprintf("export MRPD_ADDR=%s; %s; %s deliver 1", ports.Addr(0), sender, path)), "installed")
}

func TestInstall(t *testing.T) {
	ctx, dir := within(t, 15*time.Minute), t.TempDir() // the first run compiles every dependency
	// The clone has the files as they are now, committed or not, less those that git ignores.
	shell{t, ctx, dir}.run(`git init -q --bare origin.git
		git --git-dir origin.git --work-tree "$ROOT" add -A
		git --git-dir origin.git --work-tree "$ROOT" -c user.name=test -c user.email=test@example.com commit -qm source
		git --git-dir origin.git tag v1.2.3-rc1
		git clone -q "file://$PWD/origin.git" clone`)
	for _, step := range []struct {
		name string
		run  func(shell)
	}{{"go install", goInstall}, {"go get", goGet}, {"import", importer}, {"dist", dist}} {
		t.Run(step.name, func(t *testing.T) { step.run(shell{t, ctx, dir}) })
	}
}

func goInstall(sh shell) {
	sh.run(`export GOBIN="$PWD/gobin"; cd clone; go install ./cmd/mrpd`)
	wantText(sh.t, sh.run("gobin/mrpd version"), "mrpd v1.2.3-rc1 ")
	sh.runsDev(filepath.Join(sh.dir, "gobin/mrpd"), "gobin/mrpd multicast 1 installed")
}

// goGet fetches the client as any module would, with git sent to the local repository. Its module
// cache is its own, so that the tag is not remembered, and is filled from the usual one.
func goGet(sh shell) {
	needs := sh.run(`export GOPROXY="file://$(go env GOMODCACHE)/cache/download" GOMODCACHE="$PWD/modules"
		export GOFLAGS="$GOFLAGS -modcacherw" GOPRIVATE=github.com/mrpd GOSUMDB=off
		export GIT_ALLOW_PROTOCOL=file GIT_CONFIG_GLOBAL="$PWD/gitconfig"
		git config --global "url.file://$PWD/origin.git.insteadOf" https://github.com/mrpd/mrpd
		cp -R clone/test/testdata/caller .; cd caller
		go mod init example.com/caller
		go get github.com/mrpd/mrpd/client@v1.2.3-rc1
		go build
		cat go.mod`)
	wantText(sh.t, needs, "github.com/mrpd/mrpd v1.2.3-rc1", "github.com/apache/thrift")
	if heavy := regexp.MustCompile(`grpc|protobuf|etcd|badger|zookeeper|prometheus`).FindString(needs); heavy != "" {
		sh.t.Errorf("a user of the client needs %s:\n%s", heavy, needs)
	}
	sh.runsDev(string(mrpd), "caller/caller")
}

// A workspace, unlike a replace line, reuses the packages that are already compiled.
func importer(sh shell) {
	wantText(sh.t, sh.run(`cp -R clone/test/testdata/importer .; cd importer
		go mod init example.com/importer
		go work init . ../clone
		go run . data`), "1 imported\n")
}

func dist(sh shell) {
	const makeDist = "make -s dist PLATFORMS=" + runtime.GOOS + "/" + runtime.GOARCH
	for setting, advice := range map[string]string{"PLATFORMS=linux": "linux or darwin", "VERSION=1.0": "like v1.2.3"} {
		_, err := sh.try("cd clone; " + makeDist + " " + setting)
		wantText(sh.t, fmt.Sprint(err), advice)
	}
	sums := sh.run("cd clone; " + makeDist)
	if again := sh.run(`umask 077; git clone -q origin.git elsewhere; cd elsewhere; TZ=Asia/Tokyo ` + makeDist); again != sums {
		sh.t.Errorf("one build has the sums\n%sand another\n%s", sums, again)
	}
	folder, deb := "mrpd_1.2.3-rc1_linux_"+runtime.GOARCH, "mrpd_1.2.3-rc1_"+runtime.GOARCH+".deb"
	wantText(sh.t, sh.run("cd clone/dist; LC_ALL=C sha256sum -c SHA256SUMS"), folder+".tar.gz: OK", deb+": OK")

	wantText(sh.t, sh.run("tar -xvf clone/dist/"+folder+".tar.gz"), "/LICENSE", "/completions/mrpd.zsh", "/configs/three-nodes.yaml")
	wantText(sh.t, sh.run(folder+"/mrpd version"), "mrpd v1.2.3-rc1 ")
	sh.runsDev(filepath.Join(sh.dir, folder, "mrpd"), folder+"/mrpd multicast 1 installed")

	checkDeb(sh, "clone/dist/"+deb)
	sh.run("cmp deb/usr/bin/mrpd " + folder + "/mrpd")
}

// checkDeb unpacks the package into deb/, and does not install it.
func checkDeb(sh shell, path string) {
	wantText(sh.t, sh.run("dpkg-deb --field "+path), "Package: mrpd\n", "Version: 1.2.3~rc1\n", "Architecture: "+runtime.GOARCH+"\n")
	wantText(sh.t, sh.run("dpkg-deb --contents "+path+" | awk '{ print $1, $2, $6 }'"),
		"-rwxr-xr-x root/root ./usr/bin/mrpd\n",
		"-rw-r--r-- root/root ./etc/default/mrpd\n",
		"-rw-r--r-- root/root ./lib/systemd/system/mrpd.service\n",
		"./usr/share/doc/mrpd/copyright\n", "./usr/share/doc/mrpd/docs/operations.md\n",
		"./usr/share/zsh/vendor-completions/_mrpd\n", "./usr/share/fish/vendor_completions.d/mrpd.fish\n")
	sh.run("dpkg-deb --raw-extract " + path + " deb; for script in postinst prerm postrm; do sh -n deb/DEBIAN/$script; done")
	wantText(sh.t, sh.run("cat deb/DEBIAN/conffiles"), "/etc/default/mrpd\n")
	wantText(sh.t, sh.run("bash -c '. deb/usr/share/bash-completion/completions/mrpd; complete -p mrpd'"), "mrpd")

	// systemd only warns of a setting that it does not understand.
	if out := sh.run(`sed "s|=/usr/bin/|=$PWD/deb/usr/bin/|" deb/lib/systemd/system/mrpd.service >mrpd.service
		systemd-analyze verify --man=no ./mrpd.service 2>&1`); strings.Contains(out, "mrpd.service") {
		sh.t.Errorf("systemd says:\n%s", out)
	}

	settings, err := os.ReadFile(filepath.Join(sh.dir, "deb/etc/default/mrpd"))
	must(sh.t, err)
	help := sh.run("deb/usr/bin/mrpd serve --help")
	for _, twin := range regexp.MustCompile(`MRPD_(\w+)=`).FindAllStringSubmatch(string(settings), -1) {
		wantText(sh.t, help, " --"+strings.ReplaceAll(strings.ToLower(twin[1]), "_", "-")+" ")
	}
	// Until the file is filled in, the node exits with the status that the unit does not restart.
	wantText(sh.t, sh.run(`set -a; . deb/etc/default/mrpd; MRPD_DATA=$PWD/unused; deb/usr/bin/mrpd serve 2>&1 || echo "status $?"`), "zookeeper", "status 2\n")
}
