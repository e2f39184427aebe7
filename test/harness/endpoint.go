package harness

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/client"
)

// probeTimeout bounds one question to a node, which may be frozen.
const probeTimeout = 10 * time.Second

var httpClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: probeTimeout}

// An Endpoint is a node as its clients see it, however it is run.
type Endpoint struct {
	ID                   uint32
	ClientAddr, HTTPAddr string
}

// Get returns the status and body of an HTTP page.
func (e Endpoint) Get(ctx context.Context, path string) (status int, body string, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+e.HTTPAddr+path, nil)
	if err != nil {
		return 0, "", err
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return response.StatusCode, string(data), err
}

// WaitPage waits until an HTTP page has a status, and a body that contains text.
func (e Endpoint) WaitPage(ctx context.Context, path string, status int, text string) error {
	return Eventually(ctx, func() error {
		got, body, err := e.Get(ctx, path)
		if err == nil && (got != status || !strings.Contains(body, text)) {
			err = fmt.Errorf("%s of node %d is %d %q, not %d with %q", path, e.ID, got, body, status, text)
		}
		return err
	})
}

// Status returns the node's view of the cluster.
func (e Endpoint) Status(ctx context.Context) (*client.Status, error) {
	c, err := client.New(client.Config{Addrs: []string{e.ClientAddr}, GiveUpAfter: time.Millisecond})
	if err != nil {
		return nil, err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return c.Status(ctx)
}

// Endpoints are some of a cluster's nodes.
type Endpoints []Endpoint

// Addrs returns the client addresses.
func (es Endpoints) Addrs() []string {
	var addrs []string
	for _, e := range es {
		addrs = append(addrs, e.ClientAddr)
	}
	return addrs
}

// Only returns the nodes with these ids.
func (es Endpoints) Only(ids ...uint32) Endpoints {
	return slices.DeleteFunc(slices.Clone(es), func(e Endpoint) bool { return !slices.Contains(ids, e.ID) })
}

// Without returns the nodes with other ids.
func (es Endpoints) Without(ids ...uint32) Endpoints {
	return slices.DeleteFunc(slices.Clone(es), func(e Endpoint) bool { return slices.Contains(ids, e.ID) })
}

// WaitReady waits for each node's /readyz.
func (es Endpoints) WaitReady(ctx context.Context) error {
	for _, e := range es {
		if err := e.WaitPage(ctx, "/readyz", http.StatusOK, ""); err != nil {
			return err
		}
	}
	return nil
}

// WaitStatus waits until check accepts the status of every node in one round.
func (es Endpoints) WaitStatus(ctx context.Context, check func(*client.Status) error) error {
	return Eventually(ctx, func() error {
		for _, e := range es {
			status, err := e.Status(ctx)
			if err == nil {
				err = check(status)
			}
			if err != nil {
				return fmt.Errorf("node %d: %w", e.ID, err)
			}
		}
		return nil
	})
}

// WaitProblem waits until each node reports a problem that contains all of texts.
func (es Endpoints) WaitProblem(ctx context.Context, texts ...string) error {
	return es.WaitStatus(ctx, func(s *client.Status) error {
		for _, problem := range s.Problems {
			if !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(problem, text) }) {
				return nil
			}
		}
		return fmt.Errorf("none of its problems %q has %q", s.Problems, texts)
	})
}

// WaitJoined waits until the nodes are ready, and each sees all of them up and
// voting in the rings that they share. Other nodes may be down.
func (es Endpoints) WaitJoined(ctx context.Context) error {
	if err := es.WaitReady(ctx); err != nil {
		return err
	}
	return es.WaitStatus(ctx, func(s *client.Status) error {
		for _, r := range s.Rings {
			for _, m := range r.Members {
				if len(es.Only(m.ID)) > 0 && (!m.Up || m.Rebuilding || m.Stalled) {
					return fmt.Errorf("ring %d has member %+v", r.ID, m)
				}
			}
		}
		return nil
	})
}

// WaitSettled waits until no node has a problem and each ring is led by its first
// acceptor, which the ring prefers. Only a fault changes a ballot after that.
func (es Endpoints) WaitSettled(ctx context.Context) error {
	if err := es.WaitJoined(ctx); err != nil {
		return err
	}
	return es.WaitStatus(ctx, func(s *client.Status) error {
		if len(s.Problems) > 0 {
			return fmt.Errorf("it has problems: %q", s.Problems)
		}
		for _, r := range s.Rings {
			outside := func(id uint32) bool { return !slices.Contains(r.Route, id) }
			if r.Observed && (r.Coordinator != r.Acceptors[0] || slices.ContainsFunc(r.Acceptors, outside)) {
				return fmt.Errorf("ring %d has coordinator %d and route %v", r.ID, r.Coordinator, r.Route)
			}
		}
		return nil
	})
}

// Coordinator waits until the nodes agree that one of them coordinates a ring.
// They must all be its members.
func (es Endpoints) Coordinator(ctx context.Context, ring uint32) (id uint32, err error) {
	err = es.WaitStatus(ctx, func(s *client.Status) error {
		i := slices.IndexFunc(s.Rings, func(r client.RingStatus) bool { return r.ID == ring })
		if i < 0 {
			return fmt.Errorf("it knows no ring %d", ring)
		}
		named := s.Rings[i].Coordinator
		if s.Node == es[0].ID {
			id = named
		}
		if named != id || len(es.Only(named)) == 0 {
			return fmt.Errorf("it takes %d for the coordinator of ring %d, and node %d takes %d", named, ring, es[0].ID, id)
		}
		return nil
	})
	return id, err
}
