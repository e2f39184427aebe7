package test

import (
	"bufio"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/test/harness"
)

// The commands are run as written, but on a free port.
func TestEtcdInTheReadme(t *testing.T) {
	t.Parallel()
	ctx, dir := within(t, patience), t.TempDir()
	page, err := os.ReadFile(filepath.Join(root, "README.md"))
	must(t, err)
	ports, err := harness.ReservePorts()
	must(t, err)
	defer ports.Release()
	_, section, _ := strings.Cut(strings.ReplaceAll(string(page), "127.0.0.1:2379", ports.Addr(0)), "## With etcd's clients")

	start := regexp.MustCompile("`./mrpd (.*?)`").FindStringSubmatch(section)
	if start == nil {
		t.Fatal("the README does not say how to start it")
	}
	p, err := mrpd.Start(dir, append(strings.Fields(start[1]), "--port", "0", "--data", filepath.Join(dir, "data"))...)
	must(t, err)
	defer func() { must(t, p.Terminate(ctx)) }()
	awaitDev(ctx, t, p)

	for _, step := range strings.Split("\n"+fenced(t, section, "console"), "\n$ ")[1:] {
		lines := strings.Split(strings.TrimSpace(step), "\n")
		cmd := harness.Command(ctx, "sh", "-c", "exec "+lines[0])
		cmd.Env = append(cmd.Environ(), "ETCDCTL_ENDPOINTS="+ports.Addr(0), "no_proxy=127.0.0.1")
		out, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		printed := bufio.NewScanner(out)
		for _, want := range lines[1:] {
			pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".+") + "$")
			if !printed.Scan() || !pattern.MatchString(printed.Text()) {
				t.Errorf("%s printed %q, and the README says %q", lines[0], printed.Text(), want)
			}
		}
		_ = cmd.Process.Kill() // a watch does not end by itself
		_ = cmd.Wait()
	}
}
