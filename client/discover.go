package client

import (
	"context"
	"slices"
	"time"
)

const (
	discoverEvery   = 5 * time.Second
	discoverTimeout = time.Second
	maxNodes        = 1024 // beyond which no more are learned
)

// known returns the nodes. The list only ever grows, so an index stays good.
func (c *Client) known() []*endpoint { return *c.nodes.Load() }

// keepDiscovering runs until Close.
func (c *Client) keepDiscovering() {
	for {
		c.discover()
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(discoverEvery):
		}
	}
}

// discover adds the addresses that a node knows of. Callers at the same time share one call.
func (c *Client) discover() {
	_, _, _ = c.discovery.Do("", func() (any, error) {
		ctx, cancel := context.WithTimeout(c.ctx, discoverTimeout)
		defer cancel()
		status, err := c.Status(ctx)
		if err != nil {
			return nil, err
		}
		nodes := slices.Clone(c.known())
		for _, n := range status.Nodes {
			known := slices.ContainsFunc(nodes, func(e *endpoint) bool { return e.addr == n.ClientAddr })
			if !known && n.ClientAddr != "" && len(nodes) < maxNodes {
				nodes = append(nodes, &endpoint{c: c, addr: n.ClientAddr})
			}
		}
		c.nodes.Store(&nodes)
		return nil, nil
	})
}
