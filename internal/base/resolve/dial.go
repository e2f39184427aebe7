package resolve

import (
	"cmp"
	"context"
	"net"
	"time"
)

// headStart is how long one address is tried alone before the next is tried too.
const headStart = 250 * time.Millisecond

// Dial connects over TCP to HOST:PORT, at whichever of Host's addresses answers first.
func Dial(ctx context.Context, addr string) (net.Conn, error) { return system.dial(ctx, addr) }

func (c *cache) dial(ctx context.Context, addr string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	ips, err := c.host(ctx, host)
	if err != nil {
		return nil, err
	}
	return dialFirst(ctx, ips, port)
}

// dialFirst has a goroutine for each address that it tries, which ends soon after it returns.
func dialFirst(ctx context.Context, ips []string, port string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type attempt struct {
		conn net.Conn
		err  error
	}
	ended, returned := make(chan attempt), make(chan struct{})
	defer close(returned)
	try := func(ip string) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(ip, port))
		select {
		case ended <- attempt{conn, err}:
		case <-returned:
			if err == nil {
				_ = conn.Close()
			}
		}
	}
	var firstErr error
	for started, failed := 0, 0; failed < len(ips); {
		var next <-chan time.Time
		if started < len(ips) {
			go try(ips[started])
			started, next = started+1, time.After(headStart)
		}
		select {
		case a := <-ended:
			if a.err == nil {
				return a.conn, nil
			}
			failed, firstErr = failed+1, cmp.Or(firstErr, a.err)
		case <-next:
		}
	}
	return nil, firstErr
}
