package clients

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/conformance/rig"
)

// An etcdctl runs Debian's, on one store. Each line is split at its spaces.
type etcdctl struct {
	t     *testing.T
	addrs []string
}

func (e etcdctl) command(line string) *exec.Cmd {
	flags := []string{"--endpoints", strings.Join(e.addrs, ","), "--dial-timeout", "1m", "--command-timeout", "1m"}
	return rig.Command("etcdctl", append(flags, strings.Fields(line)...)...)
}

func (e etcdctl) start(line string) *rig.Process {
	e.t.Helper()
	return rig.Start(e.t, e.command(line))
}

// expect runs a line, whose whole output must match a pattern. It returns the match and its groups.
func (e etcdctl) expect(line, pattern string) []string {
	e.t.Helper()
	return e.finish(e.command(line), 0, pattern)
}

func (e etcdctl) finish(cmd *exec.Cmd, status int, pattern string) []string {
	e.t.Helper()
	p := rig.Start(e.t, cmd)
	got := p.Wait()
	match := regexp.MustCompile(`^` + pattern + `$`).FindStringSubmatch(p.Output())
	if got != status || match == nil {
		e.t.Fatalf("%s: status %d and %q, want %d and %q", cmd, got, p.Output(), status, pattern)
	}
	return match
}

// await repeats a line until it prints exactly a text.
func (e etcdctl) await(line, want string) {
	e.t.Helper()
	rig.Eventually(e.t, func(context.Context) error {
		if out, _ := e.command(line).CombinedOutput(); string(out) != want {
			return fmt.Errorf("%s printed %q, want %q", line, out, want)
		}
		return nil
	})
}

// put returns the write's revision.
func (e etcdctl) put(key, value string) string {
	e.t.Helper()
	return e.expect("put -w json "+key+" "+value, `.*"revision":(\d+).*\n`)[1]
}

func TestEtcdctl(t *testing.T) {
	addrs := rig.Store(t)
	for _, test := range []struct {
		name string
		run  func(etcdctl)
	}{
		{"keys", keys}, {"txn", txn}, {"watch", watch}, {"lease", lease}, {"lock", mutex}, {"elect", elect},
		{"compaction", compaction}, {"cluster", cluster}, {"mirror", mirror}, {"perf", perf},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(etcdctl{t, addrs}) })
	}
}

func keys(e etcdctl) {
	first := e.put("k/a", "1")
	e.expect("put k/b 2", "OK\n")
	e.expect("put k/c 3", "OK\n")
	e.expect("put --prev-kv k/a 4", "OK\nk/a\n1\n")
	e.expect("get k/a", "k/a\n4\n")
	e.expect("get k/a --rev "+first, "k/a\n1\n")
	e.expect("get k/a k/c", "k/a\n4\nk/b\n2\n")
	e.expect("get --prefix k/ --sort-by MODIFY --order DESCEND --limit 2 --print-value-only", "4\n3\n")
	e.expect("get --from-key k/b --keys-only --consistency s", "k/b\n\nk/c\n\n")
	e.expect("del --prev-kv k/b", "1\nk/b\n2\n")
	e.expect("del --prefix k/", "2\n")
	e.expect("get --prefix k/", "")
}

func txn(e etcdctl) {
	e.put("t/a", "1")
	for _, want := range []string{"SUCCESS\n\nOK\n\nOK\n", "FAILURE\n\nt/b\n3\n"} {
		cmd := e.command("txn")
		cmd.Stdin = strings.NewReader("value(\"t/a\") = \"1\"\nversion(\"t/b\") = \"0\"\n\nput t/a 2\nput t/b 3\n\nget t/b\n\n")
		e.finish(cmd, 0, want)
	}
}

func watch(e etcdctl) {
	watcher := e.start("watch --prefix w/ --prev-kv --rev " + e.put("w/a", "1"))
	watcher.Await("^PUT\nw/a\n1\n$")
	e.put("w/b", "2")
	e.expect("del w/a", "1\n")
	watcher.Await("^PUT\nw/a\n1\nPUT\nw/b\n2\nDELETE\nw/a\n1\nw/a\n\n$")
}

func lease(e etcdctl) {
	id := e.expect("lease grant 600", `lease (\w+) granted with TTL\(600s\)\n`)[1]
	e.expect("put l/a 1 --lease "+id, "OK\n")
	e.expect("lease list", "found 1 leases\n"+id+"\n")
	e.expect("lease timetolive --keys "+id, "lease "+id+` granted with TTL\(600s\), remaining\([56]\d\ds\), attached keys\(\[l/a\]\)\n`)
	e.expect("lease keep-alive --once "+id, "lease "+id+` keepalived with TTL\(600\)\n`)
	e.expect("lease revoke "+id, "lease "+id+" revoked\n")
	e.expect("get l/a", "")
	e.expect("lease timetolive "+id, "lease "+id+" already expired\n")

	id = e.expect("lease grant 5", `lease (\w+) granted with TTL\(5s\)\n`)[1]
	keeper := e.start("lease keep-alive " + id)
	e.expect("put l/b 1 --lease "+id, "OK\n")
	keeper.Await(`(.* keepalived with TTL\(5\)\n){5}`) // which takes longer than the lease's own time
	e.expect("get l/b", "l/b\n1\n")
	keeper.Signal(os.Kill)
	e.await("get l/b", "")
}

// handOver requires a second command to wait until the first, which holds a name, is interrupted.
func handOver(e etcdctl, name, first, second string) {
	holder := e.start(first)
	holder.Await("^" + name + "/")
	waiter := e.start(second)
	rig.Eventually(e.t, func(context.Context) error {
		if out, _ := e.command("get --keys-only --prefix " + name + "/").Output(); len(strings.Fields(string(out))) != 2 {
			return fmt.Errorf("the queue is %q", out)
		}
		return nil
	})
	if out := waiter.Output(); out != "" {
		e.t.Fatalf("%s has printed %q while %s holds", second, out, first)
	}
	holder.Signal(os.Interrupt)
	waiter.Await("^" + name + "/")
}

func mutex(e etcdctl) {
	e.expect("lock free echo held", "held\n")
	handOver(e, "m", "lock --ttl 600 m", "lock --ttl 600 m")
}

func elect(e etcdctl) {
	handOver(e, "e", "elect e one", "elect e two")
	e.start("elect --listen e").Await(`^e/\w+\ntwo\n$`)
}

func compaction(e etcdctl) {
	old, kept := e.put("c", "1"), e.put("c", "2")
	e.expect("compaction "+kept, "compacted revision "+kept+"\n")
	e.expect("get c --rev "+kept, "c\n2\n")
	e.finish(e.command("get c --rev "+old), 1, `(?s).*Error: etcdserver: mvcc: required revision has been compacted\n`)
	e.start("watch c --rev " + old).Await(`watch was canceled \(etcdserver: mvcc: required revision has been compacted\)`)
}

func cluster(e etcdctl) {
	each := func(line string) string { return fmt.Sprintf(`(%s\n){%d}`, line, len(e.addrs)) }
	e.expect("endpoint health", each(`127\.0\.0\.1:\d+ is healthy: .*`))
	status := e.expect("endpoint status", each(`127\.0\.0\.1:\d+, \w+, 3\.\d+\.\d+, .*, `))[0] // the last column is for errors
	if strings.Count(status, "true") != 1 {
		e.t.Errorf("there is not exactly one leader:\n%s", status)
	}
	members := e.expect("member list", each(`\w+, started, .*`))[0]
	for _, addr := range e.addrs {
		if !*rig.OnEtcd && !strings.Contains(members, "http://"+addr) { // the rig's etcd advertises port 0
			e.t.Errorf("%s is not among the members:\n%s", addr, members)
		}
	}
}

// mirror copies what a real etcd has, and then follows it.
func mirror(e etcdctl) {
	source := etcdctl{e.t, []string{rig.Etcd(e.t)}}
	source.put("x/a", "1")
	source.put("x/b", "2")
	source.start("make-mirror " + e.addrs[0])
	e.await("get --prefix x/", "x/a\n1\nx/b\n2\n")
	source.put("x/c", "3")
	source.expect("del x/a", "1\n")
	e.await("get --prefix x/", "x/b\n2\nx/c\n3\n")
}

// perf requires a minute's load to meet no error. Its verdicts on speed depend on the machine,
// so they are only logged.
func perf(e etcdctl) {
	check := e.start("check perf")
	check.Wait()
	verdicts := check.Await(`(?s)(PASS: Throughput|FAIL: (Throughput|too many errors)).*`)[0]
	e.t.Log(verdicts)
	if strings.Contains(strings.ToLower(verdicts), "error") {
		e.t.Error("the load met errors")
	}
	e.expect("get --prefix /etcdctl-check-perf/", "")
}
