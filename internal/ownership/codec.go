package ownership

import "github.com/mrpd/mrpd/internal/base/wire"

// These encodings have no version of their own: what holds them has one.
//
//	map       first count | n | n × (from | owner)
//	transfer  from | to | source | destination
//	member    id | ring | newborn | parent | changed | orphaned | n | n × (id | until)
//	table     serial | epoch | generation | map | goal | n | n × member | move's id | [transfer | frozen]
//	step      kind | serial | [transfer] | [generation | goal | n | n × ring]

// Append encodes m for ReadMap.
func (m Map) Append(b []byte) []byte {
	b = wire.AppendUint(wire.AppendUint(b, m.FirstCount), len(m.Spans))
	for _, s := range m.Spans {
		b = wire.AppendUint(wire.AppendBytes(b, s.From), s.Owner)
	}
	return b
}

// ReadMap decodes a Map, and fails r if it is not sound.
func ReadMap(r *wire.Reader) Map {
	m := Map{FirstCount: readBelow(r, MaxPartitions+1)}
	m.Spans = wire.List(r, func(r *wire.Reader) Span { return Span{string(r.Bytes()), readID(r)} })
	if len(m.Spans) == 0 || m.Spans[0].From != "" {
		r.Fail("a map of keys that does not start with the lowest")
		return m
	}
	for i, s := range m.Spans[1:] {
		if before := m.Spans[i]; s.From <= before.From || s.Owner == before.Owner || !m.isPoint(s.From) {
			r.Fail("span %d of a map of keys", i+1)
		}
	}
	return m
}

func (m Map) isPoint(point string) bool {
	return !m.Hashed() || bucketAt(point) < m.buckets() && pointOfBucket(bucketAt(point)) == point
}

func (m Map) endsAreSound(p Part) bool { return m.isPoint(p.From) && m.isPoint(p.To) }

func readID(r *wire.Reader) int { return readBelow(r, MaxPartitions) }

func readBelow(r *wire.Reader, limit uint64) int {
	n := r.Uint()
	if n >= limit {
		r.Fail("%d is beyond a service's partitions", n)
		return 0
	}
	return int(n)
}

func (tr Transfer) append(b []byte) []byte {
	b = wire.AppendBytes(wire.AppendBytes(b, tr.From), tr.To)
	return wire.AppendUint(wire.AppendUint(b, tr.Source), tr.Destination)
}

func readTransfer(r *wire.Reader) Transfer {
	return Transfer{Part{string(r.Bytes()), string(r.Bytes())}, readID(r), readID(r)}
}

func (m *Member) append(b []byte) []byte {
	b = wire.AppendUint(wire.AppendUint(b, m.ID), m.Ring)
	b = wire.AppendUint(wire.AppendBool(b, m.Newborn), m.Parent)
	b = wire.AppendUint(wire.AppendUints(b, m.Changed, m.Orphaned), len(m.Ancestors))
	for _, a := range m.Ancestors {
		b = wire.AppendUint(wire.AppendUint(b, a.ID), a.Until)
	}
	return b
}

func readMember(r *wire.Reader) Member {
	m := Member{ID: readID(r), Ring: r.Uint32(), Newborn: r.Bool(), Parent: readID(r), Changed: r.Uint(), Orphaned: r.Uint()}
	m.Ancestors = wire.List(r, func(r *wire.Reader) Ancestor { return Ancestor{readID(r), r.Uint()} })
	return m
}

// Append encodes t for ReadTable.
func (t *Table) Append(b []byte) []byte {
	b = wire.AppendUints(b, t.Serial, t.Epoch, t.Generation)
	b = wire.AppendUint(t.Goal.Append(t.Map.Append(b)), len(t.Members))
	for i := range t.Members {
		b = t.Members[i].append(b)
	}
	if t.Move == nil {
		return append(b, 0)
	}
	return wire.AppendBool(t.Move.append(wire.AppendUint(b, t.Move.ID)), t.Move.Frozen)
}

// ReadTable decodes a Table, and fails r if it is not sound.
func ReadTable(r *wire.Reader) *Table {
	t := &Table{Serial: r.Uint(), Epoch: r.Uint(), Generation: r.Uint(), Map: ReadMap(r), Goal: ReadMap(r), Members: wire.List(r, readMember)}
	if id := r.Uint(); id != 0 {
		t.Move = &Move{id, readTransfer(r), r.Bool()}
	}
	if r.Err() == nil {
		t.check(r)
	}
	return t
}

// check fails r unless t has what Apply, Admit and Earlier rely on.
func (t *Table) check(r *wire.Reader) {
	if t.Goal.FirstCount != t.Map.FirstCount {
		r.Fail("a goal that places keys in another way")
	}
	for i, m := range t.Members {
		if i > 0 && m.ID <= t.Members[i-1].ID {
			r.Fail("partition %d follows partition %d", m.ID, t.Members[i-1].ID)
		}
		if m.Ring == 0 {
			r.Fail("partition %d has no ring", m.ID)
		}
		if m.Changed > t.Epoch || m.Newborn && t.Map.Owns(m.ID) {
			r.Fail("partition %d has keys before its time", m.ID)
		}
		for _, a := range m.Ancestors {
			if t.Member(a.ID) == nil {
				r.Fail("partition %d has had keys from %d, which is no member", m.ID, a.ID)
			}
		}
	}
	for _, p := range append(t.Map.Owners(), t.Goal.Owners()...) {
		if t.Member(p) == nil {
			r.Fail("partition %d has keys, but is no member", p)
		}
	}
	if t.Move != nil && !t.leadsToGoal(t.Move.Transfer) {
		r.Fail("a move that does not lead to the goal")
	}
}

// Append encodes s for ReadStep.
func (s *Step) Append(b []byte) []byte {
	b = wire.AppendUint(wire.AppendUint(b, s.Kind), s.Serial)
	if s.Kind == Begin {
		return s.Transfer.append(b)
	}
	if s.Kind == Aim {
		b = wire.AppendUint(s.Goal.Append(wire.AppendUint(b, s.Generation)), len(s.Rings))
		for _, ring := range s.Rings {
			b = wire.AppendUint(b, ring)
		}
	}
	return b
}

// ReadStep decodes a Step, and fails r if it is not sound.
func ReadStep(r *wire.Reader) *Step {
	s := &Step{Kind: Kind(r.Uint8()), Serial: r.Uint()}
	if s.Kind == Begin {
		s.Transfer = readTransfer(r)
	}
	if s.Kind == Aim {
		s.Generation, s.Goal, s.Rings = r.Uint(), ReadMap(r), wire.List(r, (*wire.Reader).Uint32)
	}
	if s.Kind < Aim || s.Kind > Abort || len(s.Rings) > MaxPartitions {
		r.Fail("a step of kind %d with %d partitions", s.Kind, len(s.Rings))
	}
	return s
}
