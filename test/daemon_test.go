package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

func TestDaemon(t *testing.T) {
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"StartBeforeApply": startBeforeApply,
		"StartInAnyOrder":  startInAnyOrder,
		"NoMajority":       noMajority,
		"CLIFailsOver":     cliFailsOver,
		"JSONLogs":         jsonLogs,
	})
}

// wantNotReady checks that a node is alive, and says why it is not ready.
func (s *scenario) wantNotReady(id uint32, why string) {
	s.t.Helper()
	n := s.Node(id)
	s.must(n.WaitPage(s.ctx, "/readyz", http.StatusServiceUnavailable, why))
	s.must(n.WaitPage(s.ctx, "/healthz", http.StatusOK, "ok"))
	_, err := mrpd.Run(s.ctx, nil, "ready", "--http-addr", n.HTTPAddr)
	wantFailure(s.t, err, why)
}

func startBeforeApply(t *testing.T, zk *zktest.Server) {
	s := newScenario(t, zk, threeNodes)
	s.must(s.StartAll())
	s.startLoad(s.Endpoints, 1, 2, 3)
	for _, e := range s.Endpoints {
		s.wantNotReady(e.ID, "mrpd cluster apply")
	}
	wantText(t, s.apply(), "created cluster")
	s.must(s.WaitJoined(s.ctx))
	_, err := mrpd.Run(s.ctx, nil, "ready", "--http-addr", s.Node(1).HTTPAddr)
	s.must(err)
	s.step("apply again", func() error {
		wantText(t, s.apply(), "already has this topology")
		return nil
	})
	s.check(s.Endpoints)
}

func (s *scenario) apply() string {
	s.t.Helper()
	out, err := s.Apply(s.ctx)
	s.must(err)
	return out
}

// Each node is once first, once second, and once comes late to a cluster that
// two have formed without it.
func startInAnyOrder(t *testing.T, zk *zktest.Server) {
	for _, order := range [][3]uint32{{3, 2, 1}, {1, 3, 2}, {2, 1, 3}} {
		t.Run(fmt.Sprint(order[0], "-", order[1], "-", order[2]), func(t *testing.T) {
			s := newScenario(t, zk, threeNodes)
			s.apply()
			s.must(s.Node(order[0]).Start())
			s.wantNotReady(order[0], "no majority")
			s.must(s.Node(order[1]).Start())
			s.must(s.Without(order[2]).WaitJoined(s.ctx))
			s.startLoad(s.Endpoints, 1, 2, 3)
			s.startAll()
			s.kill(order[0]) // so that the latecomer's vote is needed
			s.check(s.Without(order[0]))
		})
	}
}

func noMajority(t *testing.T, zk *zktest.Server) {
	s := newScenario(t, zk, threeNodes)
	s.must(s.Up(s.ctx))
	s.startLoad(s.Endpoints, 1, 2) // group 3 takes the messages whose outcome is unknown
	s.step("lose the majority, and regain it", func() error {
		last := s.Node(s.coordinator(s.Endpoints))
		others := s.Without(last.ID)
		s.must(harness.Kill(s.Node(others[0].ID).Process, s.Node(others[1].ID).Process))
		s.wantNotReady(last.ID, "no majority")
		s.wantUnavailable(last.Endpoint, 3)
		_, err := mrpd.Run(s.ctx, nil, "multicast", "3", "refused", "--addr", last.ClientAddr, "--timeout", "4s")
		wantFailure(t, err, "ring 3", "no majority")
		return s.Node(others[0].ID).Start()
	})
	s.startAll()
	s.check(s.Endpoints)
}

// A pipe into the CLI and a pipe out of it both lose the node that they are using.
func cliFailsOver(t *testing.T, zk *zktest.Server) {
	const lines = 20000
	s := newScenario(t, zk, threeNodes)
	s.must(s.Up(s.ctx))
	victim := s.Node(s.coordinator(s.Endpoints))
	flags := []string{"--addr", strings.Join(append(s.Only(victim.ID), s.Without(victim.ID)...).Addrs(), ","), "--timeout", patience.String()}
	var text, acks strings.Builder
	for seq := 1; seq <= lines; seq++ {
		fmt.Fprintln(&text, "line", seq)
		fmt.Fprintln(&acks, "group 1 seq", seq)
	}

	reader, err := mrpd.Start(t.TempDir(), append([]string{"deliver", "1", "--follow", "--count", fmt.Sprint(lines)}, flags...)...)
	s.must(err)
	t.Cleanup(func() { _ = reader.Kill() }) // it has exited, unless the test failed
	var printed strings.Builder
	writer := harness.Command(s.ctx, string(mrpd), append([]string{"multicast", "1"}, flags...)...)
	writer.Stdout, writer.Stderr = &printed, &printed
	stdin, err := writer.StdinPipe()
	s.must(err)
	s.must(writer.Start())
	write := func(part string) {
		_, err := stdin.Write([]byte(part))
		s.must(err)
	}

	third := text.Len() / 3
	write(text.String()[:third])
	s.must(harness.Eventually(s.ctx, func() error {
		if reader.Stdout() == "" {
			return fmt.Errorf("nothing is delivered: %s", reader.Report())
		}
		return nil
	}))
	write(text.String()[third : 2*third])
	s.must(victim.Kill())
	write(text.String()[2*third:])
	s.must(stdin.Close())
	err = writer.Wait()
	wantLines(t, "acknowledgements", printed.String(), acks.String())
	s.must(err)
	s.must(reader.Wait(s.ctx))
	wantLines(t, "deliveries", reader.Stdout(), text.String())
}

// Every line is JSON, through a start, a failover and a stop, even at the level
// that lets the libraries speak.
func jsonLogs(t *testing.T, zk *zktest.Server) {
	s := newScenario(t, zk, threeNodes, "--log-format", "json", "--log-level", "debug")
	s.must(s.Up(s.ctx))
	s.startLoad(s.Endpoints, 1)
	victim := s.coordinator(s.Endpoints)
	s.kill(victim)
	s.check(s.Without(victim))
	for _, e := range s.Without(victim) {
		n := s.Node(e.ID)
		s.must(n.Terminate(s.ctx))
		for line := range strings.Lines(n.Stdout() + n.Stderr()) {
			var record struct {
				Time       time.Time
				Level, Msg string
			}
			if err := json.Unmarshal([]byte(line), &record); err != nil || record.Time.IsZero() || record.Level == "" || record.Msg == "" {
				t.Fatalf("node %d logged %q (%v)", e.ID, line, err)
			}
		}
		wantText(t, n.Stderr(), `"msg":"joined"`, `"msg":"stopping"`, fmt.Sprintf(`"node":%d`, e.ID))
	}
}
