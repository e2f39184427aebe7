package backup

import (
	"encoding/hex"
	"hash/crc32"
	"io"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/subscription"
	"github.com/mrpd/mrpd/services"
)

// Contents describes an archive that is whole.
type Contents struct {
	Head
	Digest     string // SHA-256 of all but its last record, in hex
	Bytes      int64
	Groups     []Group
	Partitions []Partition
}

// A Group describes a plain group in an archive.
type Group struct {
	ID          topology.RingID `json:"id"`
	OldestSeq   uint64          `json:"oldest_seq"` // Seq+1 if no message is kept
	Seq         uint64          `json:"seq"`
	Subscribers []string        `json:"subscribers"`
	// Subscriptions are those of the whole cluster, in its lowest group.
	Subscriptions []string `json:"subscriptions"`
}

// A Partition describes a partition of a service in an archive.
type Partition struct {
	Service string `json:"service"`
	Index   int    `json:"partition"`
	Bytes   int64  `json:"bytes"` // of its state and its files
	Files   int    `json:"files"`
}

// Check reads an archive to its end, and verifies all of it.
func Check(from io.Reader) (*Contents, error) { return walk(from, nil) }

// A reader decodes an archive, and refuses whatever no backup would have written.
type reader struct {
	*records
	Contents
}

// walk offers each part to take, if that is set, which either reads it and says so or
// leaves it to be checked. What take has seen is sound only if walk succeeds.
func walk(from io.Reader, take func(*reader, part) (took bool, _ error)) (*Contents, error) {
	r := &reader{records: newRecords(from)}
	if r.head(); r.err != nil {
		return nil, r.err
	}
	for _, p := range parts(r.Cluster) {
		took := false
		if take != nil && r.err == nil {
			var err error
			took, err = take(r, p)
			r.fail(err)
		}
		switch {
		case took:
		case p.group != 0:
			base := r.groupStart(p)
			r.batches(p, base, r.names(p, r.ClusterID), func(batch) error { return nil })
		default:
			r.partition(p, io.Discard, func(_ string, fill func(io.Writer) error) error { return fill(io.Discard) })
		}
	}
	digest, size := r.end()
	if r.Digest, r.Bytes = hex.EncodeToString(digest), size; r.err != nil {
		return nil, r.err
	}
	return &r.Contents, nil
}

func (r *reader) head() {
	if !r.expect(kindHead, "its head") {
		return
	}
	b := r.body
	r.Head = Head{ClusterID: string(b.Bytes()), Version: string(b.Bytes()), Taken: time.UnixMilli(int64(b.Uint())), Cut: merge.Slot(b.Uint())}
	var err error
	if r.Cluster, err = topology.Parse("the archive's cluster file", b.Bytes()); r.ok() {
		r.fail(err)
	}
	if r.err == nil && (r.Cut == 0 || r.Cut > math.MaxInt64 || uint64(r.Cut+1)%r.Cluster.Merge.M != 0) {
		r.damaged("slot %d does not end a round", r.Cut)
	}
	r.next()
}

// A batch is messages with consecutive seqs.
type batch struct {
	slot     merge.Slot
	time     uint64
	seq      uint64 // of the last
	messages [][]byte
}

// groupStart returns the slot and seq of the last message that a group had trimmed.
func (r *reader) groupStart(p part) (base batch) {
	if !r.expect(kindGroup, p) {
		return base
	}
	id := topology.RingID(r.body.Uint32())
	base.seq, base.slot = r.body.Uint(), merge.Slot(r.body.Uint())
	if id != p.group || base.slot > r.Cut || base.seq > math.MaxInt64 || (base.seq == 0) != (base.slot == 0) {
		r.damaged("%v does not start as it should", p)
	}
	r.next()
	return base
}

// names reads a group's subscribers and subscriptions, for the cluster with the given id.
func (r *reader) names(p part, clusterID string) paxos.Names {
	names := paxos.Names{Subscribers: map[string]paxos.Subscriber{}, Subscriptions: map[string]paxos.Subscription{}}
	for ; r.kind == kindSubscriber || r.kind == kindSubscription; r.next() {
		name, through := string(r.body.Bytes()), merge.Slot(r.body.Uint())
		cursor, err := group.MoveCursor(r.body.Bytes(), merge.Order{M: r.Cluster.Merge.M}, r.ClusterID, clusterID)
		if r.kind == kindSubscriber {
			names.Subscribers[name] = paxos.Subscriber{Through: through, Cursor: cursor, Held: merge.Slot(r.body.Uint())}
		} else if s := (paxos.Subscription{Through: through, Cursor: cursor, Version: merge.Slot(r.body.Uint()), Plan: r.body.Bytes()}); err == nil {
			s.Plan, err = subscription.MovePlan(s)
			names.Subscriptions[name] = s
		}
		if err != nil {
			r.damaged("subscriber %.70q of %v: %v", name, p, err)
		} else if max(len(names.Subscribers), len(names.Subscriptions)) > paxos.MaxSubscribers {
			r.damaged("%v has too many subscribers", p)
		}
	}
	return names
}

// batches reads the rest of a group. A batch's bytes last until add returns.
func (r *reader) batches(p part, last batch, names paxos.Names, add func(batch) error) {
	g := Group{ID: p.group, OldestSeq: last.seq + 1, Subscribers: sortedKeys(names.Subscribers), Subscriptions: sortedKeys(names.Subscriptions)}
	for ; r.kind == kindBatch; r.next() {
		b := batch{merge.Slot(r.body.Uint()), r.body.Uint(), r.body.Uint(), wire.List(r.body, (*wire.Reader).Bytes)}
		if b.slot <= last.slot || b.slot > r.Cut || b.seq != last.seq+1 || len(b.messages) == 0 {
			r.damaged("%v has a batch out of place after message %d", p, last.seq)
		}
		if b.seq += uint64(len(b.messages)) - 1; r.ok() {
			r.fail(add(b))
		}
		last = b
	}
	g.Seq = last.seq
	r.Groups = append(r.Groups, g)
}

// sortedKeys never returns nil, which JSON would show as null.
func sortedKeys[V any](m map[string]V) []string {
	return append([]string{}, slices.Sorted(maps.Keys(m))...)
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// partition copies a partition's state, and has create make each of its files.
func (r *reader) partition(p part, state io.Writer, create func(name string, fill func(io.Writer) error) error) (files []services.File) {
	if !r.expect(kindPartition, p) {
		return nil
	}
	if service, index := string(r.body.Bytes()), r.body.Uint(); service != p.service || index != uint64(p.partition) {
		r.damaged("%v is missing", p)
	}
	r.next()
	r.expect(kindData, "the state of "+p.String())
	size, seen := r.copyData(state), map[string]bool{}
	for r.kind == kindFile {
		f := services.File{Name: string(r.body.Bytes()), Size: int64(r.body.Uint()), Checksum: r.body.Uint32()}
		if !plainName(f.Name) {
			r.damaged("%v names the file %.70q, which would not lie in its folder", p, f.Name)
		} else if seen[f.Name] || len(files) == maxFiles {
			r.damaged("%v has the file %q twice, or too many files", p, f.Name)
		}
		if r.next(); r.err != nil {
			break
		}
		r.fail(create(f.Name, func(w io.Writer) error {
			if sum := crc32.New(castagnoli); r.copyData(io.MultiWriter(w, sum)) != f.Size || sum.Sum32() != f.Checksum {
				r.damaged("file %q of %v does not have the bytes that were saved", f.Name, p)
			}
			return r.err
		}))
		files, size, seen[f.Name] = append(files, f), size+f.Size, true
	}
	r.Partitions = append(r.Partitions, Partition{p.service, p.partition, size, len(files)})
	return files
}

func plainName(name string) bool {
	return name != "." && len(name) <= 255 && filepath.IsLocal(name) && !strings.ContainsAny(name, "/\x00")
}
