package transport

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	magic      = "MRPD"
	maxHello   = 8 << 10
	maxVersion = 128 // bytes in the name of a build
)

// A hello is one step of the handshake. The dialler sends one, the listener
// answers, and the dialler confirms; a hello with a refusal is the last. The
// third step keeps a connection that its dialler gave up, while it lay in the
// listener's backlog, from displacing a live one.
type hello struct {
	oldest, newest uint64 // the sender's feature level, and the highest that it can serve
	cluster        string
	from, to       topology.NodeID
	instance
	lane      Lane
	advertise string
	refusal   string
	version   string // absent from a build that serves only the first level
}

// An instance tells apart the processes that claim one node id.
type instance struct {
	folder  string
	process uint64
}

func (i instance) String() string {
	return fmt.Sprintf("folder %q, process %016x", i.folder, i.process)
}

func (h *hello) String() string {
	return fmt.Sprintf("node %d of cluster %q (%v)", h.from, h.cluster, h.instance)
}

// encode writes the same layout at every feature level, so that any two builds
// can refuse each other by name. Each passes over fields at the end that it does not know.
//
//	"MRPD" | u16 length of body | body | CRC of all before
//	body: oldest | newest | cluster | from | to | folder | process | lane | advertise | refusal | version
func (h *hello) encode() []byte {
	b := append([]byte(magic), 0, 0)
	b = wire.AppendUint(wire.AppendUint(b, h.oldest), h.newest)
	b = wire.AppendBytes(b, h.cluster)
	b = wire.AppendUint(wire.AppendUint(b, h.from), h.to)
	b = wire.AppendUint(wire.AppendBytes(b, h.folder), h.process)
	b = wire.AppendUint(b, h.lane)
	b = wire.AppendBytes(b, h.advertise)
	b = wire.AppendBytes(b, h.refusal[:min(len(h.refusal), maxHello/2)])
	b = wire.AppendBytes(b, h.version)
	binary.BigEndian.PutUint16(b[len(magic):], uint16(len(b)-len(magic)-2))
	return wire.Seal(b)
}

// readHello reads no byte beyond the hello.
func readHello(from io.Reader) (hello, error) {
	const prefix = len(magic) + 2
	b := make([]byte, prefix)
	if _, err := io.ReadFull(from, b); err != nil {
		return hello{}, err
	}
	size := int(binary.BigEndian.Uint16(b[len(magic):]))
	if string(b[:len(magic)]) != magic || size > maxHello {
		return hello{}, fmt.Errorf("%w: not mrpd's peer protocol: it begins %q", wire.ErrMalformed, b)
	}
	b = append(b, make([]byte, size+4)...)
	if _, err := io.ReadFull(from, b[prefix:]); err != nil {
		return hello{}, err
	}
	b, err := wire.Unseal(b)
	if err != nil {
		return hello{}, err
	}
	r := wire.NewReader(b[prefix:])
	h := hello{
		oldest: r.Uint(), newest: r.Uint(), cluster: string(r.Bytes()),
		from: topology.NodeID(r.Uint32()), to: topology.NodeID(r.Uint32()),
		instance: instance{string(r.Bytes()), r.Uint()},
		lane:     Lane(r.Uint8()), advertise: string(r.Bytes()), refusal: string(r.Bytes()),
	}
	if h.newest >= uint64(topology.Level2) {
		version := r.Bytes()
		h.version = string(version[:min(len(version), maxVersion)])
	}
	return h, r.Err()
}

func (t *Transport) hello(to topology.NodeID, lane Lane) hello {
	return hello{
		oldest: uint64(t.cfg.Levels.Level()), newest: uint64(topology.NewestLevel), version: t.cfg.Version,
		cluster: t.cfg.ClusterID, from: t.cfg.Self, to: to,
		instance: instance{t.cfg.Folder, t.process}, lane: lane, advertise: t.cfg.Advertise,
	}
}

// objection returns why this node must not talk to the sender of theirs, or "".
func (t *Transport) objection(ours, theirs *hello, proved topology.NodeID) string {
	switch {
	case t.cfg.Secure != nil && proved != theirs.from:
		return fmt.Sprintf("node %d has the certificate of node %d", theirs.from, proved)
	case theirs.newest < ours.oldest:
		return tooOld(theirs, ours)
	case ours.newest < theirs.oldest:
		return tooOld(ours, theirs)
	case theirs.cluster != ours.cluster:
		return "the nodes belong to different clusters"
	case theirs.to != ours.from:
		return fmt.Sprintf("node %d wants node %d, but reached node %d", theirs.from, theirs.to, ours.from)
	case theirs.from != ours.to:
		return fmt.Sprintf("node %d wants node %d, but reached node %d", ours.from, ours.to, theirs.from)
	case theirs.from == ours.from || theirs.from == 0:
		return fmt.Sprintf("%d is not a peer's id", theirs.from)
	case theirs.lane >= laneCount:
		return fmt.Sprintf("lane %d is unknown", theirs.lane)
	}
	if t.cfg.Admit != nil {
		if err := t.cfg.Admit(theirs.from, theirs.folder); err != nil {
			return err.Error()
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.noPlaceFor(theirs)
}

func tooOld(older, newer *hello) string {
	return fmt.Sprintf("node %d is at feature level %d, and the mrpd of node %d serves up to level %d; upgrade it",
		newer.from, newer.oldest, older.from, older.newest)
}

// respond sends ours in answer to theirs, with a refusal if one is due, and
// reports whether the connection may go on.
func (t *Transport) respond(c *conn, ours hello, theirs *hello) bool {
	if t.wasRefused(c, &ours, theirs) {
		return false
	}
	if ours.refusal = t.objection(&ours, theirs, c.proved); ours.refusal != "" {
		t.log.warn("refused a peer", theirs.from,
			"reason", ours.refusal, "local", ours.String(), "remote", theirs.String(), "addr", c.addr)
	}
	_, err := c.socket.Write(ours.encode())
	return err == nil && ours.refusal == ""
}

func (t *Transport) wasRefused(c *conn, ours, theirs *hello) bool {
	if theirs.refusal != "" {
		t.log.warn("refused by a peer", theirs.from,
			"reason", theirs.refusal, "local", ours.String(), "remote", theirs.String(), "addr", c.addr)
	}
	return theirs.refusal != ""
}
