package executor

import (
	"bytes"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
)

// moves is the part of an image that follows from the moving of keys. It is zero until the first Step.
//
//	table | born | unstarted | switched | imported | copy | n | n × seed
//	seed  id | ring | slot | shared ring | history | state
type moves struct {
	table     *ownership.Table
	born      merge.Slot // of its own seed, if it had one
	unstarted bool       // it is a seed, so no bytes of a machine follow
	switched  merge.Slot // of the last Switch
	imported  uint64
	copy      Copy
	seeds     []Seed // never changed in place, since snapshots share them
}

// A Seed is the first checkpoint of a new partition. It has what all partitions must agree on
// to rule alike on the shared ring, and an empty machine. Every replica of the parent has the same.
type Seed struct {
	id   int
	ring uint32

	At      merge.Position
	History paxos.Ballot // of the shared ring
	State   []byte       // for Restore; it must not be changed
}

func (m *moves) append(b []byte) []byte {
	b = wire.AppendBool(wire.AppendUint(m.table.Append(b), m.born), m.unstarted)
	b = wire.AppendUint(m.copy.append(wire.AppendUint(wire.AppendUint(b, m.switched), m.imported)), len(m.seeds))
	for _, s := range m.seeds {
		b = wire.AppendUints(b, uint64(s.id), uint64(s.ring), uint64(s.At.Slot), uint64(s.At.Ring), uint64(s.History))
		b = wire.AppendBytes(b, s.State)
	}
	return b
}

// detached returns m for another cluster, where a seed's position and sessions mean nothing.
func (m moves) detached() moves {
	m.seeds = nil
	return m
}

func readMoves(r *wire.Reader) moves {
	return moves{ownership.ReadTable(r), merge.Slot(r.Uint()), r.Bool(), merge.Slot(r.Uint()), r.Uint(), readCopy(r), wire.List(r, readSeed)}
}

func readSeed(r *wire.Reader) Seed {
	return Seed{ReadPartition(r), r.Uint32(), merge.Position{Slot: merge.Slot(r.Uint()), Ring: topology.RingID(r.Uint32())}, paxos.Ballot(r.Uint()), bytes.Clone(r.Bytes())}
}

// Seed returns that of a newborn partition, if this one is its parent.
func (x *Executor) Seed(id int, ring topology.RingID) (_ Seed, ok bool) {
	for _, s := range x.image.moves.seeds {
		if s.id == id && s.ring == uint32(ring) {
			return s, true
		}
	}
	return Seed{}, false
}

// keepSeeds is called at the end of a batch that has changed the table.
func (x *Executor) keepSeeds(b *Batch) error {
	var seeds []Seed
	for _, m := range x.Table().Members {
		if !m.Newborn || m.Parent != x.partition {
			continue
		}
		s, ok := x.Seed(m.ID, topology.RingID(m.Ring))
		if isNew := ringOf(x.cursor.began, m.ID) != m.Ring; isNew {
			var state bytes.Buffer
			if err := x.image.seedView(b.At.Slot).write(&state); err != nil {
				return err
			}
			s, ok = Seed{m.ID, m.Ring, b.At, b.History, state.Bytes()}, true
		}
		if ok {
			seeds = append(seeds, s)
		}
	}
	x.image.moves.seeds = seeds
	return nil
}

// seedView returns the image of a partition that has followed the shared ring, and never been named.
func (im *Image) seedView(at merge.Slot) *imageView {
	v := &imageView{own: newSessions(), shared: im.shared.view(), stamps: im.stamps, votes: im.votes}
	v.moves = moves{table: im.moves.table, born: at, unstarted: true, switched: im.moves.switched}
	v.stamps.own, v.shared.stamp = ringCount{}, 0
	im.shared.kept.Scan(func(_ uint64, key Key) bool {
		v.shared.dropResults(key)
		return true
	})
	v.votes.batches = slices.Clone(v.votes.batches)
	for i := range v.votes.batches {
		v.votes.batches[i].votes = nil
	}
	return v
}
