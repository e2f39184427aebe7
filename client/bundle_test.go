package client_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/replica"
)

// A sluggish service echoes commands. Its partition 0 answers none until it is told to.
type sluggish struct {
	replica.API
	thaw chan struct{}

	mu      sync.Mutex
	widest  int                 // the most parts that a bundle has had
	failing bool                // every part fails, and may have run
	ids     map[string][]string // under which each command has come
}

func startSluggish(t *testing.T, l net.Listener) (*sluggish, *client.Client) {
	g, service := servertest.NewGroups(), &sluggish{thaw: make(chan struct{}), ids: map[string][]string{}}
	g.Cluster.Services = []topology.Service{{Name: "echo", Partitions: make([]topology.Partition, 8)}}
	cfg := g.Config()
	cfg.Roles = func() (server.Roles, error) { return server.Roles{Replicas: service}, nil }
	servertest.Serve(t, cfg, l)
	return service, open(t, client.Config{Addrs: []string{l.Addr().String()}, Reply: client.ReplyThrift})
}

func (*sluggish) OpenSession(context.Context, string) (s replica.Session, _ error) {
	s.Expires = 1
	binary.BigEndian.PutUint64(s.ID[:], rand.Uint64())
	return s, nil
}

func (s *sluggish) note(r replica.Request) {
	for _, command := range r.Commands {
		s.ids[string(command)] = append(s.ids[string(command)], fmt.Sprint(r.Session, r.Number, r.Acked))
	}
}

func (s *sluggish) Start(requests []replica.Request, done func(int, replica.Results, error)) func() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.widest = max(s.widest, len(requests))
	for i, r := range requests {
		s.note(r)
		switch {
		case s.failing:
			done(i, nil, client.ErrOutcomeUnknown)
		case r.Partitions[0] == 0:
			go func() {
				<-s.thaw
				done(i, r.Commands, nil)
			}()
		default:
			done(i, r.Commands, nil)
		}
	}
	return func() {}
}

type sluggishRequest struct {
	*sluggish
	replica.Request
}

func (s *sluggish) Submit(r replica.Request, _ replica.Stage) (replica.Pending, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.note(r)
	return sluggishRequest{s, r}, nil
}

func (r sluggishRequest) Wait(context.Context) ([]replica.Results, error) {
	if r.Partitions[0] == 0 {
		<-r.thaw
	}
	return []replica.Results{r.Commands}, nil
}

// echoAll has eight callers for each partition, and returns a group for each partition's.
// They call until enough says so.
func echoAll(t *testing.T, s *client.Service, enough func(calls int) bool) *[8]sync.WaitGroup {
	var callers [8]sync.WaitGroup
	for i, counts, started := 0, [8]int{}, 0; started < 64; i++ {
		key := fmt.Sprint(i)
		p, err := s.PartitionOf(t.Context(), key)
		must(t, err)
		if counts[p] == 8 {
			continue
		}
		counts[p]++
		started++
		callers[p].Go(func() {
			for n := 0; n == 0 || !enough(n); n++ {
				command := fmt.Appendf(nil, "%s/%d", key, n)
				if got, err := s.Apply(t.Context(), command, key); err != nil || !bytes.Equal(got[0], command) {
					t.Errorf("%s came back as %s, %v", command, got, err)
					return
				}
			}
		})
	}
	return &callers
}

func (s *sluggish) hasBundled(calls int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return calls >= 20 && s.widest > 1
}

func TestAPartitionThatDoesNotAnswerHoldsUpNoOther(t *testing.T) {
	service, c := startSluggish(t, servertest.Listen(t))
	callers := echoAll(t, c.Service("echo"), service.hasBundled)
	for p := 1; p < len(callers); p++ {
		callers[p].Wait()
	}
	close(service.thaw)
	callers[0].Wait()
	for command, ids := range service.ids {
		if len(ids) != 1 {
			t.Fatalf("%s was sent %d times", command, len(ids))
		}
	}
}

func TestAPartThatFailsIsRetriedUnderItsID(t *testing.T) {
	service, c := startSluggish(t, servertest.Listen(t))
	service.mu.Lock()
	service.failing = true
	service.mu.Unlock()
	close(service.thaw)
	callers := echoAll(t, c.Service("echo"), func(calls int) bool {
		service.mu.Lock()
		defer service.mu.Unlock()
		return calls >= 20 && service.widest > 0
	})
	for p := range callers {
		callers[p].Wait()
	}
	retried := 0
	for command, ids := range service.ids {
		retried += len(ids) - 1
		if len(slices.Compact(ids)) != 1 {
			t.Fatalf("%s was sent under several ids: %q", command, ids)
		}
	}
	if retried == 0 {
		t.Fatal("nothing was retried")
	}
}

// A firstRelease listener misspells the call for bundles, so that the node does not know it.
type firstRelease struct {
	net.Listener
	refused atomic.Bool
}

type misspelling struct {
	net.Conn
	refused *atomic.Bool
}

func (l *firstRelease) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return misspelling{Conn: c, refused: &l.refused}, err
}

func (c misspelling) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if i := bytes.Index(b[:n], []byte("submitBundle")); i >= 0 {
		b[i] = 'x'
		c.refused.Store(true)
	}
	return n, err
}

func TestANodeWithoutBundlesServesAllTheSame(t *testing.T) {
	l := &firstRelease{Listener: servertest.Listen(t)}
	service, c := startSluggish(t, l)
	close(service.thaw)
	callers := echoAll(t, c.Service("echo"), func(calls int) bool { return calls >= 20 && l.refused.Load() })
	for p := range callers {
		callers[p].Wait()
	}
}

// Callers leave at any moment of their bundles, whose parts at times fail and may have run.
func TestACallerThatLeavesIsToldTheTruthAndHarmsNoOther(t *testing.T) {
	service, c := startSluggish(t, servertest.Listen(t))
	close(service.thaw)
	s := c.Service("echo")
	var unsent sync.Map
	var callers sync.WaitGroup
	for caller := range 32 {
		callers.Go(func() {
			for n := range 60 {
				if caller == 0 && n == 30 {
					service.mu.Lock()
					service.failing = true
					service.mu.Unlock()
				}
				ctx, leave := context.WithCancel(t.Context())
				leaves := caller%2 == 1
				if leaves {
					time.AfterFunc(rand.N(time.Millisecond), leave)
				}
				command := fmt.Sprint(caller, "/", n)
				got, err := s.Apply(ctx, []byte(command), command)
				leave()
				switch {
				case err == nil && string(got[0]) != command, err != nil && (!leaves || !errors.Is(err, context.Canceled)):
					t.Errorf("%s came back as %s, %v", command, got, err)
				case err != nil && !errors.Is(err, client.ErrOutcomeUnknown):
					unsent.Store(command, true)
				}
			}
		})
	}
	callers.Wait()
	must(t, c.Close())
	service.mu.Lock()
	defer service.mu.Unlock()
	for command, ids := range service.ids {
		if _, said := unsent.Load(command); said {
			t.Errorf("%s reached the node, and its caller was told that it had no effect", command)
		}
		if len(slices.Compact(ids)) != 1 {
			t.Errorf("%s was sent under several ids: %q", command, ids)
		}
	}
}
