package paxos

import "testing"

func TestOnlyWhatIsDecidedAndStoredIsTrimmed(t *testing.T) {
	g, l := member(t)
	l = l.message(first).message(first)
	g.offer(first, l[1])
	g.Trim(l[1].Header)
	g.require(g.Progress().Base.Instance == 0 && g.Progress().Stored == 1, "with entry 2 undecided, its progress is %+v", g.Progress())
	g.slowDisk = true
	g.adopt(l)
	g.Trim(l[2].Header)
	g.require(g.Progress().Base.Instance == 0 && g.Progress().Stored == 2, "with entry 3 unstored, its progress is %+v", g.Progress())

	g.catchUp()
	g.Trim(l[2].Header)
	g.Trim(l[1].Header)
	g.flush()
	w := g.lastWrite()
	g.require(w.Base != nil && w.Base.Instance == 3, "it has written the base %+v", w.Base)
	g.require(w.Snapshot != nil, "it has dropped the entries that its snapshot needs")
}

func TestAPageFromMemoryHasEveryDecidedBatchThatItClaims(t *testing.T) {
	start := founded(1, 2, 3).message(first)
	l := start.message(first).message(first).message(first)
	g := newRig(t, ringOf(1, 2, 3), start.stored())
	g.offer(first, l...)
	g.decide(l[:4].end())

	_, _, ok := g.Decided(0, 1<<20)
	g.require(!ok, "it serves a page whose first batch is only on disk")
	entries, through, _ := g.Decided(l[1].Slot, 1)
	g.require(len(entries) == 1 && through == l[3].Slot-1, "a full page has %d entries, through slot %d", len(entries), through)
	entries, through, _ = g.Decided(l[1].Slot, 1<<20)
	g.require(len(entries) == 2 && through == l[3].Slot, "the last page has %d entries, through slot %d", len(entries), through)
	_, held := g.Holding(l[4].Seq)
	g.require(!held, "it shows a message that is undecided")
}

func TestAnEntryStaysInMemoryUntilItIsDecidedAndStored(t *testing.T) {
	l := founded(1, 2, 3).message(first)
	for _, decided := range []bool{false, true} {
		g := newRig(t, ringOf(1, 2, 3), l[:1].stored(), func(cfg *Config) { cfg.Cache = 0 })
		g.slowDisk = decided
		if g.offer(first, l.last()); decided {
			g.decide(l.end())
		}
		g.require(len(g.log.entries) == 1, "it has dropped the entry; decided: %v", decided)
	}
}

func TestWritesAreStoredInTheirOrder(t *testing.T) {
	g, l := member(t)
	g.slowDisk = true
	g.offer(first, l.message(first).message(first)...)
	g.Stored(g.writes[0].ID)
	g.require(g.vote() == 2, "with the first of two writes stored, it votes through %d", g.vote())
}
