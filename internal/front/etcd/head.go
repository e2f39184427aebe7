package etcd

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

const (
	// eagerRounds is how many rounds may be under way before the next waits.
	eagerRounds = 2
	// A round is full at this many keys, or bytes of them.
	roundKeys, roundBytes = 1024, 32 << 10
	roundTimeout          = 10 * time.Second
	// strictPatience is for a node to hear of a new partition that a ring's log has told it of.
	// Until then it cannot tell that the store is still strict.
	strictPatience = time.Second
)

// A head is the whole store at one moment, which lies within each call that is given it.
type head struct {
	// revision is that of the latest change in any partition, so reading at it is linearizable.
	// If history no longer has that change, it is where history starts, since clients watch from
	// a header's revision. Some partition has run a command there or later, so no write can get it.
	// If a ring has started a new history since, it is the last revision before that.
	revision   uint64
	owners     *ownership.Table
	partitions map[int]partitionHead // those that own keys
}

type partitionHead struct {
	storecmd.PartitionUsage
	watchable uint64 // the first revision that can be watched
}

// heads finds the store's head for concurrent calls, in rounds. A round also reads the keys
// that its calls ask for, at that head. Nothing waits for company: calls gather only while
// earlier rounds are under way.
//
// It has no goroutine. The call that opens a round runs it, and the others wait for that.
type heads struct {
	node  Node
	turns chan struct{} // holds a token for each round under way
	last  atomic.Uint64 // the highest revision of a head or a header

	mu   sync.Mutex
	open *round // nil if the next call is to open one
}

// A round is closed before it starts, so its head covers all that was acknowledged before any
// of its calls arrived.
type round struct {
	keys  []string
	bytes int

	done chan struct{} // closed once the rest is final
	head head
	err  error
	// results has one for each key, or is nil if they could not be read together.
	results [][]byte
}

// errNotRun is what the others get if the call that runs their round panics.
var errNotRun = fault.New(fault.ErrUnavailable, "internal error; see the node's log")

// head returns the store's.
func (k *call) head() (*head, error) {
	h, _, err := k.headWith("")
	return h, err
}

// headWith also tries to read a key at the head, unless that is empty. The result is nil if it has not.
func (k *call) headWith(key string) (_ *head, result []byte, _ error) {
	r, i, opened := k.s.heads.join(key)
	if opened {
		k.s.heads.run(k, r)
	}
	select {
	case <-r.done:
	case <-k.Done():
		return nil, nil, k.Err()
	}
	if key != "" && r.results != nil {
		result = r.results[i]
	}
	return &r.head, result, r.err
}

// recent returns the latest revision that the front has seen, and asks nothing of the store.
func (hs *heads) recent() uint64 { return max(hs.last.Load(), merge.FirstRevision) }

func (hs *heads) saw(revision uint64) {
	for was := hs.last.Load(); was < revision && !hs.last.CompareAndSwap(was, revision); {
		was = hs.last.Load()
	}
}

// revisionAfter returns the header's revision for a command that ran at a revision, and may have
// changed nothing. That is the latest change, unless there has been one since the command. The
// command's own revision then serves. It cannot otherwise, since later headers would be below it.
func (k *call) revisionAfter(ran uint64) (uint64, error) {
	h, err := k.head()
	if err != nil {
		return 0, err
	}
	return min(ran, h.revision), nil
}

func (hs *heads) join(key string) (_ *round, index int, opened bool) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if opened = hs.open == nil || len(hs.open.keys) == roundKeys || hs.open.bytes > roundBytes; opened {
		hs.open = &round{done: make(chan struct{}), err: errNotRun}
	}
	r := hs.open
	if key != "" {
		r.keys, r.bytes = append(r.keys, key), r.bytes+len(key)
	}
	return r, len(r.keys) - 1, opened
}

// run does not heed k's context, since the round's other calls may outlast it.
func (hs *heads) run(k *call, r *round) {
	defer close(r.done)
	ctx, cancel := context.WithTimeout(context.Background(), roundTimeout)
	defer cancel()
	select {
	case hs.turns <- struct{}{}:
		defer func() { <-hs.turns }()
	case <-ctx.Done():
	}
	hs.mu.Lock()
	if hs.open == r {
		hs.open = nil
	}
	hs.mu.Unlock()

	r.head, r.err = hs.findAnew(ctx, k.Replicas)
	if r.err == nil && len(r.keys) > 0 {
		r.results = readKeys(ctx, k, r.keys, &r.head)
	}
}

// probes are what a round asks of each partition: its last change and its size, and where its
// history starts for a watch.
var probes = [][]byte{
	(&storecmd.Command{Kind: storecmd.Usage, Format2: true}).Encode(),
	(&storecmd.Command{Kind: storecmd.Changes, After: math.MaxInt64}).Encode(),
}

// findAnew is find by the owners in force, and tries again while those change.
func (hs *heads) findAnew(ctx context.Context, replicas replica.API) (head, error) {
	for began := time.Now(); ; {
		owners := replicas.Owners(topology.StoreService)
		h, err := hs.find(ctx, owners)
		switch {
		case errors.Is(err, fault.ErrSwitching) && ctx.Err() == nil: // the replica has held it for a while
		case errors.Is(err, errSwitching) && time.Since(began) < strictPatience:
			_ = base.Sleep(ctx, strictPatience/100) // the next try reports the end of ctx
		case errors.Is(err, fault.ErrMoved):
			if _, err := replicas.AwaitOwners(ctx, topology.StoreService, owners.Serial); err != nil {
				return head{}, err
			}
		default:
			return h, err
		}
	}
}

func (hs *heads) find(ctx context.Context, owners *ownership.Table) (head, error) {
	var parts []replica.Part
	for _, p := range owners.Map.Owners() {
		parts = append(parts, replica.Part{Partition: p, Commands: probes})
	}
	found, err := hs.node.Heads(ctx, topology.StoreService, owners.Epoch, parts)
	if err != nil {
		return head{}, err
	}
	if !found.Strict {
		return head{}, errSwitching
	}
	h := head{revision: max(found.Since, 1) - 1, owners: owners, partitions: make(map[int]partitionHead, len(parts))}
	for i, results := range found.Results {
		usage, err := storecmd.DecodeResult(results[0])
		if err != nil {
			return head{}, err
		}
		history, err := storecmd.DecodeResult(results[1])
		if err != nil {
			return head{}, err
		}
		h.revision = max(h.revision, usage.Changed)
		if usage.Oldest > merge.FirstRevision { // or no command need have run since
			h.revision = max(h.revision, history.Oldest)
		}
		h.partitions[parts[i].Partition] = partitionHead{usage.Usage[0], history.Oldest}
	}
	hs.saw(h.revision)
	return h, nil
}

// readKeys returns a result for each key, or nil. Each call then reads its own, and so learns
// what is wrong, if it is not just that they are too large together, or have moved.
func readKeys(ctx context.Context, k *call, keys []string, h *head) [][]byte {
	var parts []replica.Part
	var partOf [ownership.MaxPartitions]int // one above its index in parts
	places := make([][2]int, len(keys))
	for i, key := range keys {
		p := h.owners.Map.Of(key)
		if partOf[p] == 0 {
			parts = append(parts, replica.Part{Partition: p})
			partOf[p] = len(parts)
		}
		part := &parts[partOf[p]-1]
		places[i] = [2]int{partOf[p] - 1, len(part.Commands)}
		part.Commands = append(part.Commands, (&storecmd.Command{Kind: storecmd.Read, Key: key, Revision: h.revision}).Encode())
	}
	all, err := k.Replicas.ReadAt(ctx, k.store.Name, h.owners.Epoch, h.revision, parts)
	if err != nil {
		return nil
	}
	results := make([][]byte, len(keys))
	for i, place := range places {
		results[i] = all[place[0]][place[1]]
	}
	return results
}
