package sim

import "time"

// An event is due at a time, on a node or in the world at large.
type event struct {
	at     time.Duration
	serial uint64
	run    func()
	node   *Node
	life   int // of the node, or anyLife
}

const anyLife = -1

// eventQueue is a binary heap. A run is mostly pushes and pops, and container/heap
// would allocate for each.
type eventQueue []event

func (e *event) before(o *event) bool { return e.at < o.at || e.at == o.at && e.serial < o.serial }

func (q *eventQueue) push(e event) {
	h := append(*q, e)
	i := len(h) - 1
	for ; i > 0 && e.before(&h[(i-1)/2]); i = (i - 1) / 2 {
		h[i] = h[(i-1)/2]
	}
	h[i], *q = e, h
}

func (q *eventQueue) pop() event {
	h, n := *q, len(*q)-1
	first, last, i := h[0], h[n], 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && h[child+1].before(&h[child]) {
			child++
		}
		if last.before(&h[child]) {
			break
		}
		h[i] = h[child]
	}
	h[i], *q = last, h[:n]
	return first
}

// After runs f after d. Events due at the same time run in the order made.
func (w *World) After(d time.Duration, f func()) { w.schedule(d, nil, anyLife, f) }

func (w *World) schedule(d time.Duration, n *Node, life int, f func()) {
	w.serial++
	w.events.push(event{w.now + d, w.serial, f, n, life})
}

// RunFor runs the events of the next d.
func (w *World) RunFor(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		e := w.events.pop()
		if w.now = e.at; e.node == nil {
			e.run()
		} else {
			e.node.whenRunning(e.life, e.run)
		}
	}
	w.now = end
}

// when runs f soon after a condition has come to hold.
func (w *World) when(condition func() bool, f func()) {
	if condition() {
		f()
	} else {
		w.After(100*time.Millisecond, func() { w.when(condition, f) })
	}
}
