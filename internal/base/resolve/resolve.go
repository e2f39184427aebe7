// Package resolve looks up and dials host names for callers that are in a hurry.
//
// A resolver gives a silent name server about five seconds before it asks the next, and
// an attempt to connect must end much sooner, so that another node can be tried. If the
// lookup ended with the attempt, the next name server would never be asked. So a lookup
// here outlives its caller, and its answer serves later attempts.
package resolve

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// lookupTimeout is above what a resolver takes for three name servers and a search list.
	lookupTimeout = 2 * time.Minute
	// freshWait is how long a caller waits for a new answer if there is an earlier one.
	freshWait = 100 * time.Millisecond
	// maxNames is how many names are kept before those at rest are forgotten.
	maxNames = 4096
)

// A cache holds the last answer for each name, and the lookup under way. Each lookup has
// a goroutine, which ends by itself within lookupTimeout.
type cache struct {
	lookup func(ctx context.Context, host string) ([]string, error)

	mu    sync.Mutex
	names map[string]*name
}

type name struct {
	addrs   []string // the last answer, unless a later one said that there is no such name
	err     error    // of the last lookup
	pending chan struct{}
	began   time.Time // of the pending lookup
}

// system serves the whole process. It reads net.DefaultResolver late, since a program may replace that.
var system = cache{
	lookup: func(ctx context.Context, host string) ([]string, error) {
		return net.DefaultResolver.LookupHost(ctx, host)
	},
	names: map[string]*name{},
}

// Host returns a host's addresses, which the caller must not change. Every call asks
// afresh, since containers change address, but it falls back on the last answer while the
// name servers are slow or failing. The caller must therefore check whom it has reached.
// Its errors are of type *net.DNSError.
func Host(ctx context.Context, host string) ([]string, error) { return system.host(ctx, host) }

func (c *cache) host(ctx context.Context, host string) ([]string, error) {
	if _, err := netip.ParseAddr(host); err == nil || host == "" {
		return []string{host}, nil
	}
	c.mu.Lock()
	n := c.start(host)
	pending := n.pending
	var impatient <-chan time.Time
	if n.addrs != nil {
		impatient = time.After(freshWait - time.Since(n.began))
	}
	c.mu.Unlock()

	select {
	case <-pending:
	case <-impatient:
	case <-ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case n.addrs != nil:
		return n.addrs, nil
	case n.err != nil:
		// If the lookup is still under way, the last one's error says more than its silence.
		return nil, n.err
	}
	return nil, &net.DNSError{Name: host, Err: "no answer yet from the name servers", IsTimeout: true}
}

// start makes sure that a lookup of host is under way. The caller holds c.mu.
func (c *cache) start(host string) *name {
	n := c.names[host]
	if n == nil {
		if len(c.names) >= maxNames {
			maps.DeleteFunc(c.names, func(_ string, n *name) bool { return n.pending == nil })
		}
		n = new(name)
		c.names[host] = n
	}
	if n.pending == nil {
		n.pending, n.began = make(chan struct{}), time.Now()
		go c.finish(host, n)
	}
	return n
}

func (c *cache) finish(host string, n *name) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	addrs, err := c.lookup(ctx, host)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil || isNotFound(err) {
		n.addrs = addrs
	}
	close(n.pending)
	n.err, n.pending = err, nil
}

func isNotFound(err error) bool {
	dns, ok := errors.AsType[*net.DNSError](err)
	return ok && dns.IsNotFound
}
