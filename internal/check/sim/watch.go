package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/watch"
)

// watches are a store's watchers, and the production watch.Core of each node that serves them.
// All that they are given is checked for G12 against the ledger, which takes no history.
type watches struct {
	load      *serviceLoad
	limits    watch.Limits
	hubs      map[*host]*watch.Core
	watchers  []*watcher
	compacted uint64 // the highest revision that a partition has been asked to compact to
}

func newWatches(l *serviceLoad) *watches {
	return &watches{load: l, limits: watch.DefaultLimits(), hubs: map[*host]*watch.Core{}}
}

// startWatchers adds some to a store that has revisions from the start, and has its history compacted.
func (l *serviceLoad) startWatchers() {
	w, ws := l.world, l.watches
	if l.service().Name != topology.StoreService || !l.ledger.stamped {
		return
	}
	ws.limits.WindowBytes, ws.limits.PageBytes = Pick(w.Rand, 0, 1000, 1<<20), Pick(w.Rand, 1, 1<<20)
	names := l.names()
	for range 3 {
		key := names.in(names.partition())
		keys := Pick(w.Rand, storecmd.Command{}, storecmd.Command{}, storecmd.Command{Key: key}, storecmd.Command{From: key}, storecmd.Command{Prefix: key[:1]})
		x := ws.newWatcher(keys, Pick[uint64](w.Rand, 0, 0, 1))
		x.limit, x.stalls = Pick(w.Rand, 1, 300, x.limit), Pick(w.Rand, 0, 0.2)
		w.After(Pick(w.Rand, 0, w.Between(0, faultyPhase)), x.roam)
	}
	if w.Chance(0.3) {
		ws.keepCompacting()
	}
}

// keepCompacting drops a partition's history now and then, up to its last command or so.
func (ws *watches) keepCompacting() {
	l, w := ws.load, ws.load.world
	w.After(w.Between(0, time.Second), func() {
		if w.Healed {
			return
		}
		p := Pick(w.Rand, l.current()...)
		if states := p.account.states; len(states) > 0 {
			revision := states[max(len(states)-1-w.Rand.IntN(3), 0)].Revision
			compact := &storecmd.Command{Kind: storecmd.Compact, Revision: revision}
			ws.compacted = max(ws.compacted, revision)
			l.newClient(new(session)).start(&operation{
				command: compact.Encode(), partitions: []int{p.index}, epoch: l.owners.known.Epoch, once: true, end: func([][]byte) {}, refused: func() {},
			})
		}
		ws.keepCompacting()
	})
}

func (ws *watches) hub(h *host) *watch.Core {
	if ws.hubs[h] == nil {
		ws.hubs[h] = watch.NewCore("sim", ws.limits, func(r *watch.Read) {
			ws.carryOut(h, r, func() { ws.hubs[h].Answer(r, h.node.Clock()) })
		})
		ws.hubs[h].Route(h.table)
	}
	return ws.hubs[h]
}

// carryOut runs a node's Read on random replicas, and then calls done unless the node has stopped.
func (ws *watches) carryOut(h *host, r *watch.Read, done func()) {
	query, when := r.Query()
	read, answered := &replica.Read{Commands: [][]byte{query}, When: when, RoutedBy: r.RoutedBy}, false
	take := func(result []byte, epoch replica.Epoch, err error) {
		if answered {
			return
		}
		if answered = true; !errors.Is(err, fault.ErrSwitching) && r.Take(result, epoch, err) {
			done()
			return
		}
		ws.carryOut(h, r, done)
	}
	h.node.After(when.Wait+1500*time.Millisecond, func() { take(nil, replica.Epoch{}, errGone) })
	h.ask(r.Partition, read, func() {
		if read.Err != nil || read.Applied == 0 {
			take(nil, read.Epoch, cmp.Or(read.Err, errGone))
		} else {
			take(read.Results[0], read.Epoch, nil)
		}
	})
}

// pending names a watcher that has yet to be given all that it is due.
func (ws *watches) pending() string {
	for i, x := range ws.watchers {
		if x.inLostHistory() {
			return fmt.Sprintf("watcher %d has not been told of a new history", i)
		}
		if ws.load.world.forked {
			continue
		}
		if x.check(); x.spec.From.Lineage == 0 || x.spec.From.Revision <= x.lastChange() {
			return fmt.Sprintf("watcher %d is at %+v, and the last change is %d", i, x.spec.From, x.lastChange())
		}
	}
	return ""
}

// A watcher is a client with one watch, which it takes from node to node.
type watcher struct {
	*watches
	world  *World
	spec   watch.Spec // with its cursor
	limit  int        // of a page
	stalls float64    // the chance that it is slow to poll

	at      *attachment
	begun   uint64 // if it is from now, the last change before it came to its node
	unaware bool   // it started before any ring had a new history
	first   uint64 // the revision from which it has been given
	given   []*storecmd.Change
}

// An attachment is a watcher's stay at one node.
type attachment struct {
	*host
	set           watch.Set
	polling, news bool
}

func (ws *watches) newWatcher(keys storecmd.Command, from uint64) *watcher {
	w := ws.load.world
	keys.Kind, keys.Previous = storecmd.Changes, true
	spec, err := watch.SpecOf(layoutOf(ws.load.service(), w.Cluster.Level), keys)
	w.must(err)
	spec.From.Revision = from
	x := &watcher{watches: ws, world: w, spec: spec, limit: 1 << 20, first: from}
	ws.watchers = append(ws.watchers, x)
	return x
}

// roam moves the watcher if its watch has ended, and while there are faults for no reason too.
func (x *watcher) roam() {
	w := x.world
	if x.at == nil || x.load.hosts[x.at.node] != x.at.host || !w.Healed && w.Chance(0.1) {
		x.moveTo(Pick(w.Rand, w.Nodes...))
	}
	if !w.finished {
		w.After(200*time.Millisecond, x.roam)
	}
}

// moveTo starts the watch at a node. What the last one has yet to send is lost.
func (x *watcher) moveTo(n *Node) {
	if a := x.at; a != nil && x.load.hosts[a.node] == a.host {
		a.node.After(0, func() { x.hub(a.host).RemoveAll(&a.set) })
	}
	x.at = nil
	h := x.load.hosts[n]
	if h == nil {
		return
	}
	a := &attachment{host: h}
	a.set.Wake = func() { x.pollSoon(a) }
	x.at, x.begun = a, x.lastChange()
	n.After(0, func() {
		if x.at == a {
			x.world.must(x.hub(h).Add(&a.set, 0, x.spec))
			x.keepProgressing(a)
		}
	})
}

func (x *watcher) keepProgressing(a *attachment) {
	if x.at == a {
		x.hub(a.host).Progress(&a.set, 0)
		a.node.After(watch.ProgressEvery, func() { x.keepProgressing(a) })
	}
}

func (x *watcher) pollSoon(a *attachment) {
	w := x.world
	if a.news = a.polling; a.polling {
		return
	}
	a.polling = true
	delay := w.Between(0, w.net.delay)
	if !w.Healed && w.Chance(x.stalls) {
		delay = w.Between(0, 2*time.Second)
	}
	a.node.After(delay, func() { x.poll(a) })
}

func (x *watcher) poll(a *attachment) {
	hub := x.hub(a.host)
	round := hub.Poll(&a.set, x.limit)
	left := 1 + len(round.Reads)
	done := func() {
		if left--; left > 0 {
			return
		}
		for _, u := range hub.Finish(round) {
			if x.at == a {
				x.take(u)
			}
		}
		if a.polling = false; a.news {
			x.pollSoon(a)
		}
	}
	for _, r := range round.Reads {
		x.world.Count("watcher read history")
		x.carryOut(a.host, r, done)
	}
	done()
}

func (x *watcher) take(u watch.Update) {
	w, from := x.world, x.spec.From
	if u.Err != nil {
		x.takeError(u.Err)
		return
	}
	if from.Lineage == 0 {
		x.unaware = !w.forked
	}
	if from.Revision == 0 {
		x.first = u.Next.Revision
		if len(u.Changes) > 0 {
			x.first = u.Changes[0].Revision
		}
		if !w.forked && x.first <= x.begun {
			w.Failf("watch: one from now starts at %d, and %d came before it", x.first, x.begun)
		}
	}
	x.spec.From, x.given = u.Next, append(x.given, u.Changes...)
	w.counts["changes watched"] += len(u.Changes)
	if u.Next.Skip > 0 {
		w.Count("revision given in parts")
	}
	if w.forked {
		return
	}
	if u.Next.Revision > from.Revision && !x.completeThrough(u.Next.Revision-1) {
		w.Failf("watch: one has been moved to %d, and its partitions are not complete through that", u.Next.Revision)
	}
	if len(u.Changes) > 0 {
		x.check()
	}
}

func (x *watcher) takeError(err error) {
	w, from := x.world, x.spec.From
	x.at = nil
	refusal, ok := errors.AsType[*fault.Refusal](err)
	if !ok {
		w.Count("watch resumed after an error")
		return
	}
	if !w.forked && (refusal.Oldest <= from.Revision || refusal.Oldest > x.compacted+1) {
		w.Failf("watch: at %d, with history compacted to %d: %v", from.Revision, x.compacted, err)
	}
	if w.Count("watcher told where history starts"); !w.forked {
		x.check()
	}
	x.spec.From, x.first, x.given, x.unaware = watch.Cursor{Revision: refusal.Oldest}, refusal.Oldest, nil, false
}

func (x *watcher) inLostHistory() bool {
	return x.unaware && slices.ContainsFunc(x.spec.Partitions(x.load.owners.known.Map), func(p int) bool {
		return slices.ContainsFunc(x.load.partitions[p].rings, func(id topology.RingID) bool { return x.world.truth[id].history != 0 })
	})
}
