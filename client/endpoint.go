package client

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/apache/thrift/lib/go/thrift"
	"golang.org/x/sync/singleflight"
)

const (
	// maxIdleConns bounds the unused connections kept for each node.
	maxIdleConns = 64
	// maxIdle is how long an unused connection or stream is trusted. It is below
	// the minute after which a ring may forget a sender.
	maxIdle = 30 * time.Second
)

// An endpoint is one node's address, with its unused connections.
type endpoint struct {
	c      *Client
	addr   string
	probes singleflight.Group

	mu   sync.Mutex
	idle []*conn

	// Replies over UDP.
	channel  *channel // nil unless one is open
	opening  *question
	reopenAt time.Time

	watchMu sync.Mutex
	watches *watchLink // nil while there are none
}

// get is open for a connection that is known to lead to the Client's cluster.
func (e *endpoint) get(ctx context.Context, patience time.Duration) (*conn, error) {
	c, err := e.open(ctx, patience)
	if err != nil {
		return nil, err
	}
	if err := c.identify(ctx); err != nil {
		e.put(ctx, c, err)
		return nil, err
	}
	return c, nil
}

// open returns a connection that is owed nothing, and may lead to any cluster. patience
// is for its probes, and bounds the dial; with zero it makes no probes.
func (e *endpoint) open(ctx context.Context, patience time.Duration) (*conn, error) {
	for {
		c := e.pop()
		if c == nil {
			break
		}
		c.mu.Lock()
		c.patience = patience
		usable := c.broken == nil && time.Since(c.moved) < maxIdle
		c.mu.Unlock()
		if usable {
			return c, nil
		}
		c.close()
	}
	timeout := deadSilence
	if patience > 0 {
		timeout = quiet + patience
	}
	c, err := e.dial(ctx, timeout)
	if err != nil {
		return nil, err
	}
	c.patience = patience
	return c, nil
}

func (e *endpoint) pop() *conn {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.idle) == 0 {
		return nil
	}
	c := e.idle[len(e.idle)-1]
	e.idle = e.idle[:len(e.idle)-1]
	return c
}

// put takes back a connection after an exchange under ctx that ended with err.
func (e *endpoint) put(ctx context.Context, c *conn, err error) {
	if _, link := errors.AsType[*linkError](err); link && ctx.Err() == nil {
		// What broke this one, such as a restart, has likely broken them all.
		for other := e.pop(); other != nil; other = e.pop() {
			other.close()
		}
	}
	e.mu.Lock()
	keep := err == nil && ctx.Err() == nil && len(e.idle) < maxIdleConns
	if keep {
		e.idle = append(e.idle, c)
	}
	e.mu.Unlock()
	if !keep {
		c.close()
	}
}

// call makes one attempt at a call.
func (e *endpoint) call(ctx context.Context, patience time.Duration, method string, request, response thrift.TStruct) error {
	c, err := e.get(ctx, patience)
	if err == nil {
		err = c.exchange(ctx, e.c.encoder(0).Call(method, request, 0), response)
		e.put(ctx, c, err)
	}
	return err
}

// alive reports whether the node shows a sign of life within timeout. Callers at
// the same time share one probe.
func (e *endpoint) alive(timeout time.Duration) bool {
	_, err, _ := e.probes.Do("", func() (any, error) {
		ctx, cancel := context.WithTimeout(e.c.ctx, timeout)
		defer cancel()
		c, err := e.open(ctx, 0)
		if err != nil {
			return nil, err
		}
		_, err = c.ping(ctx)
		if err == nil && c.cluster != "" {
			err = e.c.recognise(e.addr, c.cluster)
		}
		e.put(ctx, c, err)
		return nil, err
	})
	if errors.Is(err, ErrWrongCluster) {
		return false // a stranger has the node's address
	}
	// Any other answer will do. So will a probe's connection that had been closed
	// while it was unused: the next probe dials afresh.
	link, ok := errors.AsType[*linkError](err)
	return !ok || errors.Is(link.err, errHungUp)
}
