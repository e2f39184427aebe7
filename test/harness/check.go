package harness

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/client"
)

// A messageID names a sender's nth message, from 0.
type messageID struct{ sender, n uint32 }

func (id messageID) String() string { return fmt.Sprintf("message %d of sender %d", id.n, id.sender) }

const idSize = 8

// payload is the id, repeated. Most are small, and a few span many packets.
func (id messageID) payload() []byte {
	copies := 1 + int(id.n%16)
	if id.n%1024 == 40 {
		copies = 64 << 10 / idSize
	}
	return bytes.Repeat(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, id.sender), id.n), copies)
}

// A delivery is a delivered message whose bytes are those of its id.
type delivery struct {
	group uint32
	seq   uint64
	id    messageID
}

func parse(m client.Message) (delivery, error) {
	if len(m.Data) >= idSize {
		id := messageID{binary.BigEndian.Uint32(m.Data), binary.BigEndian.Uint32(m.Data[4:])}
		if bytes.Equal(m.Data, id.payload()) {
			return delivery{m.Group, m.Seq, id}, nil
		}
	}
	return delivery{}, fmt.Errorf("seq %d of group %d has %d bytes that nobody sent: %.32q", m.Seq, m.Group, len(m.Data), m.Data)
}

// A history is the seq under which each of a sender's messages was acknowledged.
type history struct {
	group uint32
	seqs  []uint64
}

// A checker holds the one order that every reading must be a projection of.
type checker struct{ order []delivery }

// newChecker checks the senders' acknowledgements against each other, and against
// order, a reading of all the groups.
func newChecker(senders []history, groups []uint32, order []delivery) (*checker, error) {
	count := map[uint32]uint64{}
	for id, h := range senders {
		for n := 1; n < len(h.seqs); n++ {
			if h.seqs[n] <= h.seqs[n-1] {
				return nil, fmt.Errorf("reordered: %v was acknowledged as seq %d, after seq %d", messageID{uint32(id), uint32(n)}, h.seqs[n], h.seqs[n-1])
			}
		}
		count[h.group] += uint64(len(h.seqs))
	}
	// If seqs are dense, and each is the one acknowledged for its message, then no
	// message is repeated; if there are also enough of them, none is lost.
	last := map[uint32]uint64{}
	for _, d := range order {
		if last[d.group]++; d.seq != last[d.group] {
			return nil, fmt.Errorf("not dense: group %d delivered seq %d after seq %d", d.group, d.seq, last[d.group]-1)
		}
		if int(d.id.sender) >= len(senders) || int(d.id.n) >= len(senders[d.id.sender].seqs) {
			return nil, fmt.Errorf("never sent: group %d delivered %v", d.group, d.id)
		}
		if h := senders[d.id.sender]; h.group != d.group || h.seqs[d.id.n] != d.seq {
			return nil, fmt.Errorf("repeated or moved: %v is seq %d of group %d, but was acknowledged as seq %d of group %d",
				d.id, d.seq, d.group, h.seqs[d.id.n], h.group)
		}
	}
	for _, g := range groups {
		if last[g] != count[g] {
			return nil, fmt.Errorf("lost: group %d delivered %d of %d acknowledged messages", g, last[g], count[g])
		}
	}
	return &checker{order}, nil
}

// check checks a reading of some groups.
func (c *checker) check(groups []uint32, got []delivery) error {
	i := 0
	for _, want := range c.order {
		switch {
		case !slices.Contains(groups, want.group):
			continue
		case i == len(got):
			return fmt.Errorf("lost: it ends after %d messages, before seq %d of group %d", i, want.seq, want.group)
		case got[i] != want:
			return fmt.Errorf("disagreement at delivery %d: it has seq %d of group %d (%v), and another reader seq %d of group %d (%v)",
				i, got[i].seq, got[i].group, got[i].id, want.seq, want.group, want.id)
		}
		i++
	}
	if i < len(got) {
		return fmt.Errorf("extra: it goes on to seq %d of group %d (%v)", got[i].seq, got[i].group, got[i].id)
	}
	return nil
}
