package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/check/linear"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/dlog"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// checkTime is far more than Porcupine needs for a run's history.
const checkTime = 2 * time.Minute

// Service is the scenario for the store or the log, by name: a random layout of
// partitions, with the production replicas, checkpoint folders and trimming, and
// clients whose history must be linearizable.
func Service(name string) Scenario {
	return Scenario{
		Cluster: func(r *rand.Rand) *topology.Cluster { return randomService(r, name) },
		Workload: func(w *World) Workload {
			l := newServiceLoad(w, randomReplicaTuning(w.Rand))
			l.startAtRandom()
			return l
		},
	}
}

// startAtRandom chooses the run's bounds and clients.
func (l *serviceLoad) startAtRandom() {
	w := l.world
	l.jobTime, l.jobFailure = Pick(w.Rand, 5*time.Millisecond, 300*time.Millisecond), Pick(w.Rand, 0, 0, 0.1)
	w.mishaps = l.mishaps()
	// At the first level, sessions from before a jump of slots could fill the table for good.
	if l.crowded = w.Cluster.Level >= topology.Level2 && w.Chance(0.2); l.crowded {
		l.tuning.Sessions.Records, l.tuning.Sessions.Life = 8, shortLife
	}
	if l.votes.few = w.Chance(0.2); l.votes.few {
		l.tuning.Sessions.VoteBytes = 200
	}
	if len(l.current()) > 3 {
		w.Count("four to six partitions")
	}
	l.owesOutage = !l.crowded
	if !l.crowded && l.mayHaveLeases() && w.Chance(0.3) {
		l.keepLeases().startHolders()
		return
	}
	if !l.crowded && l.mayHaveLeases() && w.Chance(0.15) {
		l.keepLeases()
		l.keepChangingQuota()
	}
	l.startClients()
	l.startWatchers()
	l.auditor().keepAuditing()
}

func randomService(r *rand.Rand, name string) *topology.Cluster {
	if r.IntN(10) == 0 {
		return serviceOf(r, name, 4+r.IntN(3))
	}
	return serviceOf(r, name, Pick(r, 1, 2, 2, 2, 2, 3))
}

// serviceOf returns a cluster whose one service has so many partitions, by range.
func serviceOf(r *rand.Rand, name string, partitions int) *topology.Cluster {
	c, nodes := emptyCluster(r), Pick(r, 3, 3, 4, 5)
	s := topology.Service{Name: name, Range: true, CheckpointEvery: Pick(r, 500*time.Millisecond, 1500*time.Millisecond)}
	rings := partitions
	if partitions > 1 && r.IntN(8) > 0 {
		rings++
		s.SharedRing = topology.RingID(1 + r.IntN(rings))
	}
	forgetful := topology.Sync
	if r.IntN(4) == 0 {
		forgetful = Pick(r, topology.Async, topology.Memory)
	}
	for id := topology.RingID(1); int(id) <= rings; id++ {
		ring := topology.Ring{
			ID: id, Service: name, Acceptors: someNodes(r, nodes, Pick(r, 1, 3, 3)),
			Storage: Pick(r, topology.Sync, forgetful), Batch: Pick(r, 0, 1<<20),
		}
		ring.Proposers = ring.Members()
		if id == s.SharedRing {
			ring.Lead = Pick(r, 0, 0, 0, 60*time.Millisecond)
		} else {
			replicas := sorted(someNodes(r, nodes, Pick(r, 1, 2, 3, 3, 3)))
			s.Partitions = append(s.Partitions, topology.Partition{Ring: id, Replicas: replicas, From: lowestKey(len(s.Partitions))})
		}
		c.Rings = append(c.Rings, ring)
	}
	c.Services = []topology.Service{s}
	setLearners(c)
	return c
}

// setLearners has each replica deliver its partition's rings.
func setLearners(c *topology.Cluster) {
	s := &c.Services[0]
	for i := range c.Rings {
		var learners []topology.NodeID
		for p, part := range s.Partitions {
			if slices.Contains(s.RingsOf(p), c.Rings[i].ID) {
				learners = append(learners, part.Replicas...)
			}
		}
		c.Rings[i].Learners = sorted(learners)
	}
}

// randomReplicaTuning shrinks the bounds and timers, so that short runs reach them.
func randomReplicaTuning(r *rand.Rand) replica.Tuning {
	t := replica.DefaultTuning()
	t.Report = Pick(r, 400*time.Millisecond, t.Report)
	t.Patience = Pick(r, 300*time.Millisecond, t.Patience)
	t.Hold = Pick(r, 0, 500*time.Millisecond, t.Hold)
	t.HoldBytes = Pick(r, 0, t.HoldBytes)
	t.CheckpointBytes = Pick(r, 2000, t.CheckpointBytes)
	t.Lookahead = Pick(r, 1, 1000, t.Lookahead)
	t.Cache = Pick(r, 1000, t.Cache)
	return t
}

// A serviceLoad is one service: its replicas, its clients, and what it must keep to.
type serviceLoad struct {
	world      *World
	order      merge.Order
	tuning     replica.Tuning
	factory    services.Factory
	commands   commands
	ledger     *ledger
	owners     *owners
	watches    *watches
	votes      votes
	root       string        // of the replicas' folders
	jobTime    time.Duration // the most that half a recovery.Job takes
	jobFailure float64       // the chance that a save, or a call of a transfer, fails

	hosts      map[*Node]*host                // of the nodes that are up
	partitions [maxIDs]*partition             // of the latest revision, by id
	byRing     map[topology.RingID]*partition // those too that have been removed
	letters    int                            // how many the names of keys start with
	trimmed    map[topology.RingID]merge.Slot // the highest trim point of any acceptor
	clients    []*client
	leases     *leaseLoad // nil unless the run has keepers
	moves      *moves     // nil unless it has movers
	hasQuota   bool       // the store may have one
	removed    bool       // a partition has been
	crowded    bool       // the table of sessions has room for few
	unanswered int        // writes
	owesOutage bool       // the run has yet to take a partition down
	checked    bool       // the history
}

func newServiceLoad(w *World, tuning replica.Tuning) *serviceLoad {
	l := &serviceLoad{
		world: w, order: merge.Order{M: w.Cluster.Merge.M}, tuning: tuning, jobTime: time.Millisecond,
		hosts: map[*Node]*host{}, trimmed: map[topology.RingID]merge.Slot{}, votes: votes{given: map[uint64]string{}},
	}
	s := l.service()
	l.ledger, l.watches, l.owners = newLedger(l), newWatches(l), newOwners(l)
	l.letters, l.byRing = len(s.Partitions), map[topology.RingID]*partition{}
	if s.Name == topology.LogService {
		l.factory, l.commands = dlog.New(dlog.Options{Cache: 512}), newLogCommands(l)
	} else {
		l.factory, l.commands = mrpstore.New(mrpstore.Options{}), newStoreCommands(l)
	}
	l.listPartitions()
	w.revised, w.decided = l.listPartitions, l.owners.decided
	// Nothing here outlives the process, so in memory a sync is as good, and far cheaper.
	var err error
	if l.root, err = os.MkdirTemp("/dev/shm", "mrpd-sim"); err != nil {
		l.root, err = os.MkdirTemp("", "mrpd-sim")
	}
	w.must(err)
	return l
}

func (l *serviceLoad) service() *topology.Service { return &l.world.Cluster.Services[0] }

// listPartitions follows the latest revision.
func (l *serviceLoad) listPartitions() {
	s := l.service()
	for id, was := range l.partitions {
		if was != nil && s.IDOf(was.ring) != id {
			l.world.Count("partition removed")
			l.partitions[id], l.removed = nil, true
		}
	}
	for _, id := range s.IDs() {
		if l.partitions[id] == nil {
			l.partitions[id] = newPartition(l, id)
			l.byRing[s.Partitions[id].Ring] = l.partitions[id]
		}
		l.partitions[id].rings = s.RingsOf(id)
	}
}

// current returns the partitions of the latest revision.
func (l *serviceLoad) current() []*partition {
	return slices.DeleteFunc(slices.Clone(l.partitions[:]), func(p *partition) bool { return p == nil })
}

func (l *serviceLoad) Boot(n *Node) {
	l.hosts[n] = newHost(l, n)
	l.adopt(n)
}

func (l *serviceLoad) adopt(n *Node) { l.hosts[n].update() }

func (l *serviceLoad) report(n *Node, r *registry.Report) { l.hosts[n].report(r) }

func (l *serviceLoad) Poll(n *Node) {
	if l.world.forked {
		l.checkHistory() // a new history may have lost commands, so it ends here
	}
	for _, r := range l.hosts[n].runners {
		if r != nil {
			r.step(nil)
		}
	}
}

func (l *serviceLoad) crash(n *Node) {
	if h := l.hosts[n]; h != nil {
		for p := range h.runners {
			h.stop(p)
		}
		delete(l.hosts, n)
	}
}

func (l *serviceLoad) close() {
	for _, n := range l.world.Nodes {
		l.crash(n)
	}
	if l.leases != nil {
		l.leases.close()
	}
	if l.moves != nil {
		l.moves.close()
	}
	l.world.must(os.RemoveAll(l.root))
}

// runner returns a node's replica of a partition, or nil if it runs none now.
func (l *serviceLoad) runner(id topology.NodeID, partition int) *runner {
	if h := l.hosts[l.world.Node(id)]; h != nil {
		return h.runners[partition]
	}
	return nil
}

func (l *serviceLoad) Pending() string {
	for _, c := range l.clients {
		if c.left > 0 || c.op != nil {
			return fmt.Sprintf("client %d has no answer to %+v", c.id, c.op)
		}
	}
	if l.leases != nil {
		if pending := l.leases.pending(); pending != "" {
			return pending
		}
	}
	if l.moves != nil {
		if pending := cmp.Or(l.owners.pending(), l.moves.pending()); pending != "" {
			return pending
		}
	}
	for _, p := range l.current() {
		if pending := p.pending(); pending != "" {
			return pending
		}
	}
	if pending := cmp.Or(l.watches.pending(), l.underOldQuota()); pending != "" {
		return pending
	}
	if pending := l.untrimmed(); pending != "" {
		return pending
	}
	if w := l.world; l.owesOutage && l.service().SharedRing != 0 && !w.forked && w.Cluster.Level >= topology.Level2 {
		l.owesOutage = false
		l.requirePartitionsFailAlone()
		return "a partition has just been down"
	}
	if l.checkHistory(); l.world.forked {
		l.world.Count("service went on in a new history")
	}
	return ""
}

func (l *serviceLoad) checkHistory() {
	if l.checked {
		return
	}
	report := l.commands.check()
	if report.Verdict != linear.Linearizable {
		l.world.Failf("the clients' history is %s\n%s", report.Verdict, report.Account)
	}
	l.checked = true
	l.world.counts[l.service().Name+" commands found linearizable"] += report.Commands
	l.world.counts["writes of unknown outcome"] += report.Unanswered
}

// problems gives the replicas' own account of what they wait for.
func (l *serviceLoad) problems() (text string) {
	for _, n := range l.world.Nodes {
		for p := range l.partitions {
			if r := l.runner(n.ID, p); r != nil {
				s := r.core.Status()
				text += fmt.Sprintf("\n  node %d, partition %d: %s at %v, checkpoint %v. %s", n.ID, p, s.State, s.Applied, s.Checkpoint, s.Problem)
			}
		}
	}
	if l.moves != nil {
		text += l.moves.problems()
	}
	return text
}
