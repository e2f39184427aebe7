package paxos

import (
	"bytes"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
)

// MaxPlan bounds the bytes of a subscription's plan. A ring keeps at most
// MaxSubscribers of them.
const MaxPlan = 4 << 10

// A Subscription is what a ring keeps for package subscription, which alone
// knows what a plan means.
type Subscription struct {
	Version merge.Slot // the slot of the batch that set Plan; zero if there is no such subscription
	Plan    []byte
	Through merge.Slot // Cursor has passed this ring's slots up to here
	Cursor  []byte
}

// A Record is what a ring's state holds under one name.
type Record struct {
	Subscriber   Subscriber
	Subscribed   bool // there is a Subscriber
	Subscription Subscription
	Progress     Progress // the rest reflects every batch through its Frontier, and may reflect later ones
}

// Record returns what the ring holds under a name, as of the last entry learned.
func (c *Core) Record(name string) Record {
	sub, ok := c.state.subscribers[name]
	return Record{sub, ok, c.state.plans[name], c.Progress()}
}

type subscriptions map[string]Subscription

func (t subscriptions) judge(run packedRun) Verdict {
	old, known := t[string(run.name)]
	switch plan := wire.NewReader(run.messages).Bytes(); {
	case uint64(old.Version) != run.number:
		return Verdict{Outcome: OutOfOrder}
	case len(plan) > MaxPlan || !known && len(t) >= MaxSubscribers:
		return Verdict{Outcome: TableFull}
	}
	return Verdict{Outcome: Ordered}
}

func (t subscriptions) replan(run packedRun, slot merge.Slot) {
	r := wire.NewReader(run.messages)
	sub, known := t[string(run.name)]
	if sub.Version, sub.Plan = slot, bytes.Clone(r.Bytes()); len(sub.Plan) == 0 {
		delete(t, string(run.name))
		return
	}
	if !known {
		sub.Cursor = bytes.Clone(r.Bytes())
	}
	t[string(run.name)] = sub
}

func (t subscriptions) advance(run packedRun) {
	cursor := wire.NewReader(run.messages).Bytes()
	if sub, known := t[string(run.name)]; known && !cursorBefore(cursor, sub.Cursor) {
		sub.Through, sub.Cursor = merge.Slot(run.number), bytes.Clone(cursor)
		t[string(run.name)] = sub
	}
}

// append encodes the subscriptions:
//
//	count | count × (name | version | plan | through | cursor)
func (t subscriptions) append(b []byte) []byte {
	b = wire.AppendUint(b, len(t))
	for _, name := range slices.Sorted(maps.Keys(t)) {
		sub := t[name]
		b = wire.AppendBytes(wire.AppendUint(wire.AppendBytes(b, name), sub.Version), sub.Plan)
		b = wire.AppendBytes(wire.AppendUint(b, sub.Through), sub.Cursor)
	}
	return b
}

func (t subscriptions) read(r *wire.Reader) {
	for n := r.Count(); n > 0 && r.Err() == nil; n-- {
		name := string(r.Bytes())
		t[name] = Subscription{merge.Slot(r.Uint()), bytes.Clone(r.Bytes()), merge.Slot(r.Uint()), bytes.Clone(r.Bytes())}
	}
}
