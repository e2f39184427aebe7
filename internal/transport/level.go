package transport

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A LevelKeeper holds a node's feature level. It is safe for concurrent use.
//
// Every frame carries its sender's level, and the receiver raises its own to that before
// any handler sees the frame. So whatever a node gets from its peers, its keeper already
// knows of the level that it needs, even if the registry has not said so yet.
type LevelKeeper interface {
	// Level is at least Level1, and must not block.
	Level() topology.Level
	// Raise makes a higher level durable, and does nothing for any other.
	Raise(topology.Level) error
}

// A Build is what a peer said of its binary in a handshake.
type Build struct {
	Version string         // empty from a build that serves only the first level
	Serves  topology.Level // the newest
}

// PeerBuild returns what a peer ran when it last connected, or zero if it never has.
func (t *Transport) PeerBuild(id topology.NodeID) Build {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := (*t.peers.Load())[id]; p != nil {
		return p.build
	}
	return Build{}
}

// levelFor returns this node's level, and fails if that has risen, since the handshake,
// above what c's other end serves. The next handshake then refuses the peer by name.
func (t *Transport) levelFor(c *conn) (topology.Level, error) {
	level := t.cfg.Levels.Level()
	if c.remote.newest < uint64(level) {
		return 0, fmt.Errorf("the peer cannot serve feature level %d", level)
	}
	return level, nil
}

// followLevel makes this node fit to handle a frame from c.
func (t *Transport) followLevel(c *conn, h header) error {
	level, err := t.levelFor(c)
	switch {
	case err != nil || h.level <= level:
		return err
	case h.level > topology.NewestLevel:
		return fmt.Errorf("%w: a frame has feature level %d, and this mrpd serves up to %d", wire.ErrMalformed, h.level, topology.NewestLevel)
	}
	if err = t.cfg.Levels.Raise(h.level); err != nil {
		t.log.warn("cannot follow a peer to a higher feature level", c.peer.id, "err", err)
	}
	return err
}
