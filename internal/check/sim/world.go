// Package sim runs the production Paxos cores, merge, replicas and state machines
// under a seeded clock, network and disk. A run injects faults for a while, heals
// all but the lasting ones, requires progress in spite of those, mends them too, and
// then requires the cluster to converge. It uses one goroutine and no
// other source of chance, so a seed always replays exactly.
package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

const (
	faultyPhase = 6 * time.Second
	healedPhase = 90 * time.Second // at most
)

// A Workload is what runs on top of the rings, and checks what it sees.
type Workload interface {
	// Boot is called when a node starts, and each time it restarts.
	Boot(*Node)
	// Poll is called when one of a node's rings has moved on.
	Poll(*Node)
	// Pending is called now and then in the healed phase. It says what has yet to
	// happen, or makes its final checks and returns "".
	Pending() string
}

// A resident is a Workload that has roles and files of its own on the nodes.
type resident interface {
	// adopt is called when a running node has taken on a new revision.
	adopt(*Node)
	// crash is called as a node stops.
	crash(*Node)
	// canLose reports whether the guarantees outlast the loss of a node's folder.
	canLose(*Node) bool
	// wipe deletes the files of a node that is down.
	wipe(*Node)
	// report adds to what a node tells the registry during a change.
	report(*Node, *registry.Report)
	// problems says what its roles wait for.
	problems() string
	// close is called at the end of the run, however that comes.
	close()
}

// A Scenario is what a seed is applied to.
type Scenario struct {
	Cluster  func(*rand.Rand) *topology.Cluster
	Workload func(*World) Workload
	Trace    io.Writer // if set, gets every fault and message
}

// A Report describes a run that passed.
type Report struct {
	Digest uint64         // of everything that was sent, and when
	Counts map[string]int // of faults and rare paths, by name
}

// A World is one run.
type World struct {
	Rand    *rand.Rand
	Cluster *topology.Cluster
	Nodes   []*Node // by id
	Healed  bool    // the faults are over, but for the lasting ones
	Mended  bool    // and so are those

	faultsLast time.Duration // from the start
	calm       time.Duration // stretches the gaps between faults, as a factor

	revision uint64                              // of Cluster
	target   *topology.Cluster                   // of a change under way
	awaited  []string                            // by that change
	prompt   float64                             // the chance that a node takes up a revision at a tick
	gather   float64                             // the chance that a core's output waits for more inputs
	revised  func()                              // if set, is called after each revision
	decided  func(topology.RingID, *paxos.Entry) // if set, is told of each batch
	mishaps  []mishap                            // that the workload adds
	traps    []moment                            // that are set, and have yet to spring
	mend     []func()                            // one for each lasting fault

	forked    bool // a ring has started a new history, and so may have lost messages
	finished  bool // the workload has passed its last checks, and its requests are dropped
	now       time.Duration
	events    eventQueue
	serial    uint64
	tuning    paxos.Tuning
	tickEvery time.Duration
	net       network
	bandwidth Bandwidth
	truth     map[topology.RingID]*truth
	causes    causes
	workload  Workload
	resident  resident // the workload, if it is one
	trace     io.Writer
	digest    uint64
	counts    map[string]int
}

// A violation is a broken guarantee. It ends the run by a panic that Run recovers.
type violation string

// Run runs one seed. The error names the first guarantee that was broken.
func Run(seed uint64, s Scenario) (report Report, err error) {
	w := newWorld(seed, s)
	defer w.close()
	defer func() {
		switch failure := recover().(type) {
		case nil:
		case violation:
			err = fmt.Errorf("seed %d, at %v: violation: %s", seed, w.now, failure)
		default:
			err = fmt.Errorf("seed %d, at %v: violation: %v\n%s", seed, w.now, failure, debug.Stack())
		}
	}()
	w.tuning, w.net = randomTuning(w.Rand), randomNetwork(w.Rand)
	w.prompt = Pick(w.Rand, w.prompt, 0.5, 1)
	w.gather = Pick(w.Rand, 0, 0.3)
	s.Cluster = sometimesStrict(s.Cluster)
	w.start(s)
	w.injectFaults()
	w.RunFor(w.faultsLast)
	w.heal()
	w.endure()
	w.converge()
	if w.Chance(0.3) {
		w.disturbRest()
	}
	return Report{w.digest, w.counts}, nil
}

func newWorld(seed uint64, s Scenario) *World {
	return &World{
		Rand:       rand.New(rand.NewPCG(seed, 0)),
		tuning:     paxos.DefaultTuning(),
		prompt:     0.1,
		faultsLast: faultyPhase,
		calm:       1,
		tickEvery:  25 * time.Millisecond,
		truth:      map[topology.RingID]*truth{},
		trace:      s.Trace,
		counts:     map[string]int{},
	}
}

func (w *World) start(s Scenario) {
	w.Cluster = s.Cluster(w.Rand)
	w.causes = causes{checked: w.Cluster.Level >= topology.Level2, latest: map[string]merge.Position{}}
	for _, spec := range w.Cluster.Rings {
		w.truth[spec.ID] = newTruth(w, spec)
	}
	w.noteStrict()
	for _, id := range w.Cluster.Nodes() {
		w.Nodes = append(w.Nodes, newNode(w, id))
	}
	w.workload = s.Workload(w)
	w.resident, _ = w.workload.(resident)
	for _, n := range w.Nodes {
		n.boot()
	}
}

func (w *World) close() {
	if w.resident != nil {
		w.resident.close()
	}
}

func (w *World) converge() {
	for deadline := w.now + healedPhase; ; {
		w.RunFor(250 * time.Millisecond)
		pending := w.unsettled()
		if pending == "" {
			pending = w.workload.Pending()
		}
		if pending == "" {
			return
		}
		if w.now > deadline {
			if w.resident != nil {
				pending += w.resident.problems()
			}
			w.Failf("no convergence after healing: %s", pending)
		}
	}
}

// unsettled names a member that is not ready, if there is one.
func (w *World) unsettled() string {
	if w.target != nil {
		return fmt.Sprintf("a change is waiting for %q", w.awaited)
	}
	for _, n := range w.Nodes {
		if n.revision < w.revision {
			return fmt.Sprintf("node %d has an old topology", n.ID)
		}
		for _, m := range n.members {
			if !m.core.Ready() {
				return fmt.Sprintf("node %d is not ready in ring %d: %s", n.ID, m.spec.ID, m.core.Problem())
			}
		}
	}
	return ""
}

// Now returns the true time since the run began.
func (w *World) Now() time.Duration { return w.now }

// Node returns a node by its id.
func (w *World) Node(id topology.NodeID) *Node {
	for _, n := range w.Nodes {
		if n.ID == id {
			return n
		}
	}
	panic(fmt.Sprint("no node ", id))
}

// Failf ends the run with a violation.
func (w *World) Failf(format string, args ...any) {
	panic(violation(fmt.Sprintf(format, args...)))
}

// must ends the run at an error that no fault explains.
func (w *World) must(err error) {
	if err != nil {
		w.Failf("%v", err)
	}
}

// Count notes that something worth covering has happened.
func (w *World) Count(what string) { w.counts[what]++ }

// Tracef adds a line to the trace, if there is one.
func (w *World) Tracef(format string, args ...any) {
	if w.trace != nil {
		_, _ = fmt.Fprintf(w.trace, "%12v %s\n", w.now, fmt.Sprintf(format, args...))
	}
}

// Between returns a random duration from lo up to hi.
func (w *World) Between(lo, hi time.Duration) time.Duration {
	return lo + time.Duration(w.Rand.Int64N(int64(hi-lo)+1))
}

// Chance reports true with probability p.
func (w *World) Chance(p float64) bool { return p > 0 && w.Rand.Float64() < p }

// Pick returns one of choices at random.
func Pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// someNodes returns up to n of the nodes from 1 to last, in random order.
func someNodes(r *rand.Rand, last, n int) (ids []topology.NodeID) {
	for _, i := range r.Perm(last)[:min(n, last)] {
		ids = append(ids, topology.NodeID(i+1))
	}
	return ids
}

// randomTuning shrinks the bounds, so that short runs reach them, and the timers,
// so that they hold many failovers.
func randomTuning(r *rand.Rand) paxos.Tuning {
	t := paxos.DefaultTuning()
	t.Suspect = Pick(r, 300*time.Millisecond, 300*time.Millisecond, t.Suspect)
	t.Resend = Pick(r, 250*time.Millisecond, t.Resend)
	t.Stall = Pick(r, time.Second, t.Stall)
	t.Settle = Pick(r, time.Second, t.Settle)
	t.Rest = Pick(r, 50*time.Millisecond, 50*time.Millisecond, 400*time.Millisecond, t.Rest)
	t.Ahead = Pick(r, 2*time.Millisecond, t.Ahead)
	t.Horizon = Pick(r, 400*time.Millisecond, t.Horizon)
	for _, bound := range []*int{&t.Window, &t.Unstored, &t.Cache, &t.Page, &t.SnapshotEvery} {
		*bound = Pick(r, 600, 4000, *bound)
	}
	t.Page = min(t.Page, 4*t.Window, 4*t.Unstored) // or a member fetches much that it has no room for
	t.Queue = Pick(r, 8000, t.Queue)
	return t
}
