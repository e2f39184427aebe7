package client

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base"
)

const (
	discoverEvery   = 5 * time.Second
	discoverTimeout = time.Second
	maxNodes        = 1024 // beyond which no more are learned
)

// known returns the nodes. The list only ever grows, so an index stays good.
func (c *Client) known() []*endpoint { return *c.nodes.Load() }

// keepDiscovering is the one goroutine that adds nodes. It runs until Close.
func (c *Client) keepDiscovering() {
	for {
		done := c.nextDiscovery.Swap(new(make(chan struct{})))
		c.discover()
		close(*done)
		select {
		case <-c.ctx.Done():
			return
		case <-c.discoverNow:
		case <-time.After(discoverEvery):
		}
	}
}

// rediscover looks for more nodes after a failure that says a node lacks a role, which may
// have just moved. It waits for the result no longer than ctx lasts.
func (c *Client) rediscover(ctx context.Context, failure error) {
	if !c.cfg.Discover || !errors.Is(failure, ErrWrongNode) {
		return
	}
	done := c.nextDiscovery.Load()
	base.Nudge(c.discoverNow)
	select {
	case <-*done:
	case <-ctx.Done():
	case <-c.ctx.Done():
	}
}

// discover adds the addresses that a node knows of. If none answers, the next round tries again.
func (c *Client) discover() {
	ctx, cancel := context.WithTimeout(c.ctx, discoverTimeout)
	defer cancel()
	status, err := c.status(ctx, false)
	if err != nil {
		return
	}
	nodes := slices.Clone(c.known())
	for _, n := range status.Nodes {
		known := slices.ContainsFunc(nodes, func(e *endpoint) bool { return e.addr == n.ClientAddr })
		if !known && n.ClientAddr != "" && len(nodes) < maxNodes {
			nodes = append(nodes, &endpoint{c: c, addr: n.ClientAddr})
		}
	}
	c.nodes.Store(&nodes)
}
