package capacity

import (
	"net"
	"slices"
	"sync"
)

// A Lobby bounds the connections of a port that anyone may open and hold. When it is full
// it closes an old one to admit a new one, since otherwise idle connections would shut out
// a peer or a health check, which needs its place for only a moment. It is safe for
// concurrent use.
type Lobby struct {
	size int

	mu     sync.Mutex
	guests []guest // oldest first
	byHost map[string]int
}

type guest struct {
	conn net.Conn
	host string
}

// NewLobby returns a Lobby for size connections, which must be at least one.
func NewLobby(size int) *Lobby { return &Lobby{size: size, byHost: map[string]int{}} }

// Enter admits conn, and reports whether it closed another to make room: the oldest of the
// host that has the most, so that one host's flood displaces only its own.
func (l *Lobby) Enter(conn net.Conn) (displaced bool) {
	host, _, _ := net.SplitHostPort(conn.RemoteAddr().String()) // addresses of other kinds count as one host
	var victim net.Conn
	l.mu.Lock()
	if len(l.guests) == l.size {
		most := 0
		for _, n := range l.byHost {
			most = max(most, n)
		}
		i := slices.IndexFunc(l.guests, func(g guest) bool { return l.byHost[g.host] == most })
		victim = l.guests[i].conn
		l.remove(i)
	}
	l.guests = append(l.guests, guest{conn, host})
	l.byHost[host]++
	l.mu.Unlock()

	if victim != nil {
		_ = victim.Close() // its owner notices, and may have closed it already
	}
	return victim != nil
}

// Leave gives up conn's place, if it still has one.
func (l *Lobby) Leave(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.IndexFunc(l.guests, func(g guest) bool { return g.conn == conn }); i >= 0 {
		l.remove(i)
	}
}

func (l *Lobby) remove(i int) {
	host := l.guests[i].host
	l.guests = slices.Delete(l.guests, i, i+1)
	l.byHost[host]--
	if l.byHost[host] == 0 {
		delete(l.byHost, host)
	}
}
