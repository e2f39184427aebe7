package replica

import (
	"context"
	"io"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/services"
)

// A Seed is the first checkpoint of a partition that was added to a running service. A Job of
// kind recovery.Seed gets it from any Core of the service on the Job's node, and saves it. It is
// a services.Snapshot.
//
//	slot | ring | history of the shared ring | state
type Seed struct {
	At    recovery.Checkpoint // its Position and Histories
	State []byte
}

// Save implements services.Snapshot.
func (s *Seed) Save(w io.Writer) ([]services.File, error) {
	_, err := w.Write(s.State)
	return nil, err
}

// Release implements services.Snapshot.
func (s *Seed) Release() {}

// Seed returns the seed that this replica keeps for a new partition with a ring, or nil.
func (c *Core) Seed(partition int, ring topology.RingID) *Seed {
	if c.feed == nil { // its image may be of no use
		return nil
	}
	s, ok := c.executor.Seed(partition, ring)
	if !ok {
		return nil
	}
	return &Seed{recovery.Checkpoint{Position: s.At, Histories: recovery.Histories{Shared: s.History}}, s.State}
}

// seeders lists the nodes of the other partitions, this one first. Only the table in force says
// which is the parent, and a replica without a state has none.
func (c *Core) seeders() (nodes []topology.NodeID) {
	for id, p := range c.layout.service.Partitions {
		for _, node := range p.Replicas {
			if id != c.cfg.Partition && !slices.Contains(nodes, node) {
				nodes = append(nodes, node)
			}
		}
	}
	if i := slices.Index(nodes, c.cfg.Self); i > 0 {
		nodes[0], nodes[i] = nodes[i], nodes[0]
	}
	return nodes
}

// newborn reports whether the replica's partition has yet to own a key. A node that has just
// started has an old table, and cannot tell until some replica of the service has caught up.
func (r *runner) newborn() bool {
	serves := func(other *runner) bool { return other.service == r.service && other.serves() == nil }
	if r.restarted && !slices.ContainsFunc(*r.host.runners.Load(), serves) {
		return false
	}
	m := r.owners.table.Load().Member(r.partition)
	return m == nil || m.Ring != uint32(r.ring) || m.Newborn
}

// saveSeed carries out a Job of kind recovery.Seed.
func (r *runner) saveSeed(ctx context.Context, from topology.NodeID) (err error) {
	asking, cancel := context.WithTimeout(ctx, seedTimeout)
	defer cancel()
	var reply []byte
	if h := r.host; from == h.cfg.Self {
		reply, err = h.serveSeed(asking, r.service, r.partition, r.ring)
	} else {
		reply, err = h.call(asking, from, wire.AppendUint(newCall(opSeed, r.service, r.partition), r.ring))
	}
	if err != nil {
		return err
	}
	var seed Seed
	in := wire.NewReader(reply)
	seed.At.Position = merge.Position{Slot: merge.Slot(in.Uint()), Ring: topology.RingID(in.Uint32())}
	seed.At.Histories.Shared, seed.State = paxos.Ballot(in.Uint()), in.Bytes()
	if err := in.Close(); err != nil {
		return err
	}
	_, err = r.folder.Save(ctx, seed.At, &seed)
	return err
}

// serveSeed asks each of this node's replicas of a service.
func (h *Host) serveSeed(ctx context.Context, service string, partition int, ring topology.RingID) ([]byte, error) {
	for _, r := range *h.runners.Load() {
		if r.service != service {
			continue
		}
		kept := make(chan *Seed, 1)
		r.post(func(c *Core) { kept <- c.Seed(partition, ring) })
		select {
		case s := <-kept:
			if s != nil {
				b := wire.AppendUint(wire.AppendUint(nil, s.At.Position.Slot), s.At.Position.Ring)
				return wire.AppendBytes(wire.AppendUint(b, s.At.Histories.Shared), s.State), nil
			}
		case <-r.ctx.Done():
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return nil, fault.New(fault.ErrUnavailable, "no replica on node %d has it", h.cfg.Self)
}
