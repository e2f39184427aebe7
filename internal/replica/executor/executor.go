// Package executor applies a partition's requests to its state machine. It has no I/O,
// goroutine or clock, and no idea of where its image came from.
//
// Invariants:
//   - The image follows from the image that it was given, the batches since, and the
//     other partitions' votes on them. The barrier and the Listener decide when a request
//     runs and who hears of it, never what it does.
//   - A request under a session changes the image at most once.
//   - A request that the table of owners refuses changes nothing, and no partition waits for it.
//   - A batch begins only once its requests are clear of the barrier, or are reads that
//     have been abandoned behind a Fence. No answer to one that has been abandoned stands.
//   - Run may stop between two requests of a batch, or at a command that lacks votes. The
//     image then has no position, so there is no snapshot until the batch has ended.
package executor

import (
	"errors"
	"math"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/services"
)

// A Batch is a ring's entry, at its position in the merged order.
type Batch struct {
	At merge.Position
	paxos.Entry
}

// An Executor is one replica's image, and the batches that are next for it.
type Executor struct {
	service   *topology.Service // for its shared ring
	partition int
	first     *ownership.Table
	order     merge.Order
	revisions merge.Revisions
	lambda    uint64
	rules     sessionRules

	image   *Image         // nil while it has none
	at      merge.Position // the image holds every batch through here
	queue   []Batch
	queued  int // bytes
	cursor  cursor
	barrier barrier

	ahead     *ownership.Table // the table after the batches in the queue
	droppedAt merge.Position   // of the one that removes this partition, if any

	fence     []byte         // the message
	lastFence merge.Position // of those that have been added
	lastWrite merge.Position // of the batches that have been applied

	history paxos.Ballot // of the own ring, which its votes name
	heard   heard
	unsent  [][]Sheet // by partition: the votes cast since TakeCast
	unnoted []Sheet   // the votes used since TakeUsed

	envelope Envelope // scratch
	changed  bool     // the machine has applied a command since Flush
	load     Load
}

// A Load counts the commands that a replica has run since it started. It is no part of the state.
type Load struct{ Writes, Reads uint64 }

// Load counts the commands that have come through the log.
func (x *Executor) Load() Load { return x.load }

// New returns an Executor that has no image yet.
func New(cluster *topology.Cluster, service string, partition int, limits SessionLimits) *Executor {
	x := &Executor{partition: partition, order: merge.Order{M: cluster.Merge.M}, rules: limits.rules(cluster.Merge.Lambda)}
	x.lambda = cluster.Merge.Lambda
	x.SetService(cluster.Merge, cluster.Service(service))
	x.fence, x.first = Fence(partition), x.service.FirstOwners()
	x.Clear()
	return x
}

// SetService takes up a service that has gained a shared ring, before any batch of that is added.
func (x *Executor) SetService(m topology.Merge, s *topology.Service) {
	x.service, x.revisions = s.Merging(), merge.RevisionsOf(m, s)
}

// Image returns the image, or nil.
func (x *Executor) Image() *Image { return x.image }

// SetImage replaces the image, and leaves it to the caller to close the last.
func (x *Executor) SetImage(image *Image) { x.image = image }

// Position returns the position through which every batch is applied.
func (x *Executor) Position() merge.Position { return x.at }

// SetPosition says that the image holds every batch through at, and no other.
func (x *Executor) SetPosition(at merge.Position) { x.at = at }

// SetHistory says which history of its own ring the image follows.
func (x *Executor) SetHistory(own paxos.Ballot) { x.history = own }

// LastWrite returns the position of the last batch, of those applied since Clear, that is
// worth a checkpoint. From feature level 2 one that only reads is not. Below it, only a
// checkpoint keeps a replay from waiting at the barrier for such a read again.
func (x *Executor) LastWrite() merge.Position { return x.lastWrite }

// Clear forgets the batches that wait. An image that is inside one is of no further use.
func (x *Executor) Clear() {
	x.queue, x.queued, x.cursor = nil, 0, cursor{}
	x.lastFence, x.lastWrite, x.droppedAt = merge.Position{}, merge.Position{}, merge.Position{}
	x.barrier = newBarrier(x.partition, topology.MaxPartitions)
	x.heard, x.unsent, x.unnoted = heard{sheets: map[merge.Slot][]heardSheet{}}, make([][]Sheet, topology.MaxPartitions), nil
}

// Add queues the next batch of the merged order. Adding many ahead of Run lets one
// exchange of signals clear them all.
func (x *Executor) Add(b Batch) error {
	if len(x.queue) == 0 {
		x.ahead = x.Table()
	}
	x.queue, x.queued = append(x.queue, b), x.queued+b.Size()
	if b.At.Ring != x.service.SharedRing {
		x.noteFences(&b)
		return nil
	}
	for seq, message := range b.Messages() {
		e, err := x.open(message)
		if err != nil {
			return err
		}
		switch {
		case e == nil || x.droppedAt != merge.Position{}:
		case e.Step != nil:
			ring := ringOf(x.ahead, x.partition)
			if x.ahead = tableAfter(x.ahead, e, &b); ringOf(x.ahead, x.partition) != ring {
				x.droppedAt = b.At
			}
		case x.named(e) && refusalBy(x.ahead, e, &b) == nil:
			x.barrier.add(Place{b.At.Slot, seq}, e.Partitions, mayAbandon(e, &b))
		}
	}
	return nil
}

// open returns a message's envelope, until the next call, or nil if every replica
// passes over it as malformed.
func (x *Executor) open(message []byte) (*Envelope, error) {
	e := &x.envelope
	switch err := e.Decode(message); {
	case errors.Is(err, wire.ErrNewerFormat):
		return nil, err
	case err != nil || e.isRequest() && e.checkForm() != nil:
		return nil, nil
	}
	return e, nil
}

func (x *Executor) named(e *Envelope) bool { return slices.Contains(e.Partitions, x.partition) }

// Queued returns the bytes of the batches that have yet to end.
func (x *Executor) Queued() int { return x.queued }

// Next returns the position of the first of them, or zero, and whether Run may take it.
func (x *Executor) Next() (at merge.Position, ready bool) {
	if len(x.queue) == 0 {
		return at, false
	}
	at = x.queue[0].At
	held := at.Ring == x.service.SharedRing && x.barrier.holds(at.Slot)
	return at, !held && !x.Dropped()
}

// Hear takes a signal that another partition has reached a place, or that a replica of this
// one has passed it, and reports whether that is news.
func (x *Executor) Hear(partition int, reached Place) bool { return x.barrier.hear(partition, reached) }

// PassBarrier clears the requests that it can, and reports whether there were any. It
// returns the partitions that are due a signal, in a list that lasts until the next call.
func (x *Executor) PassBarrier() (cleared bool, due []int) {
	return x.barrier.advance(), x.barrier.takeNews()
}

// Reached returns the place that a signal to a partition may name.
func (x *Executor) Reached(partition int) Place {
	applied := Place{x.order.Through(x.at, x.service.SharedRing), math.MaxUint64}
	told := x.barrier.told[partition]
	if partition == x.partition {
		told = x.barrier.passed
	}
	if applied.before(told) {
		return told
	}
	return applied
}

// Missing returns the partitions whose signals the first request at the barrier needs.
func (x *Executor) Missing() []int { return x.barrier.missing() }

// Lookup reports whether a session's write has been answered, and how.
func (x *Executor) Lookup(key Key) (found bool, results Results, err error) {
	if x.image == nil || key.Session.Expires == 0 {
		return false, nil, nil
	}
	if found, results, err = x.image.own.lookup(key); found {
		return found, results, err
	}
	return x.image.shared.lookup(key)
}

// Snapshot returns a view of the image. Without sessions and votes it suits a backup, since
// they mean nothing to another cluster.
func (x *Executor) Snapshot(withSessions bool) (services.Snapshot, error) {
	if x.InBatch() {
		panic("executor: a snapshot inside a batch")
	}
	s, err := x.image.machine.Snapshot()
	if err != nil {
		return nil, err
	}
	if !withSessions {
		return &imageView{s, newSessions(), newSessions(), x.image.logBytes, x.image.stamps.detached(), keptVotes{}, x.image.moves.detached()}, nil
	}
	return &imageView{s, x.image.own.view(), x.image.shared.view(), x.image.logBytes, x.image.stamps, x.image.votes, x.image.moves}, nil
}
