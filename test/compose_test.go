package test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/test/compose"
	"github.com/mrpd/mrpd/test/harness"
)

// A stack is a trial on the compose file's containers.
type stack struct {
	trial
	*compose.Project
}

func composeUp(t testing.TB) *stack {
	t.Helper()
	return composeCluster(t, threeNodes)
}

func composeCluster(t testing.TB, file string, tags ...string) *stack {
	t.Helper()
	dir := t.TempDir()
	building := within(t, 15*time.Minute) // the first run compiles every dependency
	p, err := compose.New(building, root)
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + p.Report())
		}
		if err := p.Close(); err != nil {
			t.Error(err)
		}
	})
	must(t, p.Build(building, filepath.Join(root, file), dir, tags...))
	s := &stack{trial{t: t, ctx: within(t, 2*patience)}, p}
	s.must(p.Up(s.ctx))
	return s
}

func TestCompose(t *testing.T) {
	t.Parallel()
	s := composeUp(t)
	s.startLoad(s.Endpoints, 1, 2) // group 3 takes the messages sent to one node alone
	s.partition()
	s.brokenLink()
	s.newAddress()
	s.check(s.Endpoints)
	s.containersAreSound()
	s.servicesWork()

	// The volumes hold everything, and a file that was edited meanwhile takes effect.
	_, err := s.Run(s.ctx, "down")
	s.must(err)
	file, err := os.ReadFile(s.ClusterFile)
	s.must(err)
	edited := strings.Replace(string(file), "\nrings:\n", "\nrings:\n  - {id: 4, acceptors: [1, 2, 3]}\n", 1)
	s.must(os.WriteFile(s.ClusterFile, []byte(edited), 0o644))
	s.must(s.Up(s.ctx))
	if status, err := s.Docker(s.ctx, "apply", "wait"); err != nil || status != "0" {
		t.Fatalf("apply ended with %q, %v", status, err)
	}
	_, err = s.connect(s.Endpoints[0], patience).Multicast(s.ctx, 4, []byte("new"))
	s.must(err)
	s.check(s.Endpoints)
}

func (s *stack) inspect(service, format string) string {
	s.t.Helper()
	out, err := s.Inspect(s.ctx, service, format)
	s.must(err)
	return out
}

func (s *stack) containersAreSound() {
	for _, e := range s.Endpoints {
		service := compose.Service(e.ID)
		s.must(harness.Eventually(s.ctx, func() error {
			if health := s.inspect(service, "{{.State.Health.Status}}"); health != "healthy" {
				return fmt.Errorf("%s is %s", service, health)
			}
			return nil
		}))
		if got := s.inspect(service, "{{.Config.User}} {{.RestartCount}}"); got != "65532:65532 0" {
			s.t.Errorf("the user and the restarts of %s are %q", service, got)
		}
	}
	for _, service := range []string{"zookeeper", "node1", "node2", "node3"} {
		hosts := s.inspect(service, "{{range .HostConfig.PortBindings}}{{range .}}<{{.HostIp}}>{{end}}{{end}}")
		if strings.ReplaceAll(hosts, "<127.0.0.1>", "") != "" {
			s.t.Errorf("%s is published on %s", service, hosts)
		}
	}
}

// From the host, the store and the log work whether or not datagrams get through Docker.
func (s *stack) servicesWork() {
	out, err := mrpd.Run(s.ctx, nil, "verify", "--addr", strings.Join(s.Addrs(), ","), "--reply", "auto", "--duration", "2s")
	s.must(err)
	wantText(s.t, out, "store ", "log ", "passed")
}

// eachServes checks that every node, by itself, gets a message ordered.
func (s *stack) eachServes() {
	s.t.Helper()
	for _, e := range s.Endpoints {
		_, err := s.connect(e, patience).Multicast(s.ctx, 3, []byte("alone"))
		s.must(err)
	}
}

func (s *stack) heal(id uint32) {
	s.t.Helper()
	s.step("heal", func() error { return errors.Join(s.Heal(s.ctx, compose.Service(id)), s.WaitJoined(s.ctx)) })
	s.eachServes()
}

// Clients still reach the coordinator, which reaches nothing else.
func (s *stack) partition() {
	victim := s.Only(s.coordinator(s.Endpoints))[0]
	s.step("cut the coordinator off", func() error { return s.Isolate(s.ctx, victim.ID) })
	s.must(victim.WaitPage(s.ctx, "/readyz", http.StatusServiceUnavailable, "no majority"))
	s.wantUnavailable(victim, 3)
	s.heal(victim.ID)
}

// Each of the three links breaks in turn, so two are the coordinator's.
func (s *stack) brokenLink() {
	for _, link := range [][2]uint32{{1, 2}, {2, 3}, {3, 1}} {
		a, b := link[0], link[1]
		s.step(fmt.Sprintf("cut the link from %d to %d", a, b), func() error {
			s.must(s.Cut(s.ctx, compose.Service(a), compose.Service(b)))
			return s.Only(a).WaitProblem(s.ctx, fmt.Sprintf("node %d is down or out of reach", b))
		})
		s.eachServes()
		s.heal(a)
	}
}

func (s *stack) newAddress() {
	const id = 1
	service := compose.Service(id)
	ip := func() string {
		ip, err := s.IP(s.ctx, service)
		s.must(err)
		return ip
	}
	before := ip()
	s.step("stop a node", func() error {
		_, err := s.Docker(s.ctx, service, "stop")
		return err
	})
	if status := s.inspect(service, "{{.State.ExitCode}}"); status != "0" {
		s.t.Errorf("docker stop ended %s with status %s", service, status)
	}
	for _, e := range s.Without(id) { // the status page names the cause
		s.must(e.WaitPage(s.ctx, "/", http.StatusOK, "page/main.js"))
		s.must(e.WaitPage(s.ctx, "/status.json", http.StatusOK, `"Health":"degraded","Problems":["node 1 is down`))
	}
	s.step("start it at another address", func() error { return errors.Join(s.Move(s.ctx, id, before), s.WaitJoined(s.ctx)) })
	if ip() == before {
		s.t.Fatalf("%s is still at %s", service, before)
	}
	s.step("cut another off, so that its vote is needed", func() error { return s.Isolate(s.ctx, id+1) })
	s.heal(id + 1)
}
