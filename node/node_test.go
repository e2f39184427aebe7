package node

import (
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
)

func TestCallsEndWithTheNode(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1]")
	n := r.nodes[1]
	r.send(1, "a")
	delivered := make(chan error)
	deliver := func() {
		for _, err := range n.Deliver(r.ctx, "", 1) {
			delivered <- err
		}
	}
	go deliver()
	r.must(<-delivered)
	r.stop(1)
	errs := map[string]error{"a Deliver that waits": <-delivered}
	go deliver()
	errs["a later Deliver"] = <-delivered
	_, errs["Multicast"] = n.Multicast(r.ctx, 1, nil)
	errs["WaitReady"] = n.WaitReady(r.ctx)
	for call, err := range errs {
		if !errors.Is(err, client.ErrUnavailable) {
			t.Errorf("%s: got %v", call, err)
		}
	}
}

func TestAnEndedContextSendsNothing(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1]")
	ctx, cancel := context.WithCancel(r.ctx)
	cancel()
	if _, err := r.nodes[1].Multicast(ctx, 1, []byte("never")); !errors.Is(err, context.Canceled) || errors.Is(err, client.ErrOutcomeUnknown) {
		t.Error(err)
	}
	r.send(1, "a")
	r.expect(1, inGroups("", 1), "a")
}

func TestHTTPAddrNamesThePortThatWasPicked(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1]")
	request, err := http.NewRequestWithContext(r.ctx, http.MethodGet, "http://"+r.nodes[1].HTTPAddr()+"/readyz", nil)
	r.must(err)
	response, err := new(http.Transport).RoundTrip(request)
	r.must(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Fatal(response.Status)
	}
}

func TestAWrongConfigIsRefusedBeforeAnythingIsMade(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	check := func(want string, err error) {
		t.Helper()
		if !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrInvalid with %q", err, want)
		}
		if _, err := os.Stat(dir); err == nil {
			t.Errorf("%s: the folder was made", want)
			_ = os.RemoveAll(dir)
		}
	}
	const free = "127.0.0.1:0"
	for want, spoil := range map[string]func(*Config){
		"id is 1 to":   func(c *Config) { c.ID = 0 },
		"engine":       func(c *Config) { c.Engine = "foo" },
		"ZooKeeper":    func(c *Config) { c.ZooKeeper = "" },
		`"7201"`:       func(c *Config) { c.ClientAddr = "7201" },
		":99999":       func(c *Config) { c.PeerAddr = "127.0.0.1:99999" },
		"with no port": func(c *Config) { c.Advertise = "localhost:7101" },
		`disk "fast"`:  func(c *Config) { c.Disks = map[string]string{"fast": ""} },
		"all three":    func(c *Config) { c.TLS.CA = "ca.crt" },
		"URingPaxos":   func(c *Config) { c.ID, c.URingPaxos = 60000, true },
	} {
		cfg := Config{ID: 1, ZooKeeper: "127.0.0.1:1", Dir: dir, PeerAddr: free, ClientAddr: free, HTTPAddr: free}
		spoil(&cfg)
		n, err := Start(cfg)
		if err == nil {
			_ = n.Close()
		}
		check(want, err)
	}

	_, err := StartDev(t.Context(), DevConfig{Dir: dir, Port: -1})
	check("ports", err)
	archive := strings.NewReader("")
	for want, cfg := range map[string]RestoreConfig{
		"ZooKeeper":   {Archive: archive, Dir: dir, ID: 1},
		"other disks": {Archive: archive, Dir: dir, Disks: map[string]string{"fast": t.TempDir()}},
		"an archive":  {Dir: dir},
	} {
		_, err := Restore(t.Context(), cfg)
		check(want, err)
	}
}
