package sim

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
)

// requirePartitionsFailAlone checks G14, on a service that has converged. Right after a write
// to all partitions has finished, one of them loses every replica. The others may then be sent
// a read that needs it, and may be killed and restarted. Each must still write and read.
func (l *serviceLoad) requirePartitionsFailAlone() {
	w, c := l.world, l.newClient(&session{life: replica.SessionLife})
	shared := w.truth[l.service().SharedRing]
	all := l.service().IDs()
	before := len(shared.batches)
	// A retry of the write may be undecided when the partition goes, which is the exception.
	excused := func() bool {
		return w.forked || len(slices.DeleteFunc(slices.Clone(shared.batches[before:]), l.onlyReads)) > 1
	}
	require := func(what string, begin func() *operation) {
		deadline, answered := w.now+enduringFor, false
		for ; !answered && !excused(); w.RunFor(5 * time.Millisecond) {
			if c.op == nil {
				op := begin()
				end := op.end
				op.end = func(results [][]byte) { end(results); answered = true }
				op.logFree = op.readOnly
				c.start(op)
			}
			if w.now > deadline {
				w.Failf("partitions fail alone: %s gets no answer; %s", what, l.problems())
			}
		}
	}
	require("a write to all partitions", func() *operation { return l.commands.write(c.id, all) })

	down, restarts := Pick(w.Rand, all...), w.Chance(0.7)
	others := slices.DeleteFunc(slices.Clone(all), func(p int) bool { return p == down })
	w.Tracef("partition %d loses its replicas", down)
	l.eachReplica([]int{down}, (*host).stop)
	if scanner := l.newClient(&session{life: replica.SessionLife}); l.service().Name == topology.StoreService && w.Chance(0.7) {
		scanner.start(l.commands.random(scanner.id, true))
		w.RunFor(w.Between(0, 2*time.Second))
	}
	if restarts {
		l.eachReplica(others, (*host).stop)
		l.eachReplica(others, (*host).start)
	}
	for _, p := range others {
		require("a write to one partition", func() *operation { return l.commands.write(c.id, []int{p}) })
		require("a read of one partition", func() *operation { return l.commands.read(c.id, p) })
	}
	if !excused() {
		w.Count("partitions served while another was down")
	}
	l.eachReplica([]int{down}, (*host).start)
}

// eachReplica calls f for the replicas of some partitions whose nodes are up.
func (l *serviceLoad) eachReplica(partitions []int, f func(*host, int)) {
	for _, p := range partitions {
		for _, id := range l.partitions[p].replicas() {
			if h := l.hosts[l.world.Node(id)]; h != nil {
				f(h, p)
			}
		}
	}
}

// onlyReads reports whether a batch is one that may cause no checkpoint. A mover's order may be
// late, and a write may have been refused.
func (l *serviceLoad) onlyReads(batch paxos.Entry) bool {
	for _, message := range batch.Messages() {
		var e replica.Envelope
		l.world.must(e.Decode(message))
		stale := l.owners.newest().Admit(e.Epoch, e.Partitions) == ownership.Stale
		if writes := !e.ReadOnly && len(e.Commands) > 0; writes && !stale {
			return false
		}
	}
	return batch.Level >= topology.Level2
}
