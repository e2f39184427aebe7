package ring

import (
	"log/slog"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
)

const (
	testLimit  = 10 * time.Minute
	testLambda = 1 // a slot is a second
)

// counting returns an entry with a count of elapsed time, and a time stamp from long ago.
func counting(instance paxos.Instance, slot, elapsed merge.Slot) paxos.Header {
	return paxos.Header{Instance: instance, Slot: slot, Drift: slot - elapsed, Level: topology.Level2, Time: 1}
}

// checkAges runs a node from its start, and checks when each entry expires.
func checkAges(t *testing.T, a *ages, last func(now time.Duration) paxos.Header, goesAt map[paxos.Header]time.Duration) {
	t.Helper()
	for now := time.Duration(0); now < 3*testLimit; now += time.Second {
		a.note(testLimit, now, last(now))
		expired := a.expired(testLimit, now, testLambda)
		for h, due := range goesAt {
			got := expired(h)
			if early, late := got && now < due, !got && now > due+5*time.Second; early || late {
				t.Fatalf("at %v, entry %d has expired: %v; it is due at %v", now, h.Instance, got, due)
			}
		}
	}
	if len(a.samples) > ageSteps+1 {
		t.Errorf("%d samples are kept", len(a.samples))
	}
}

// F11: entries are kept for their retention time, whatever their stamps and slots say.
func TestAWrongClockTrimsNothingEarly(t *testing.T) {
	const jump = 1 << 40
	// The ring had counted 1,000 s when the node started, and then gets an entry a second.
	at := func(now time.Duration) paxos.Header {
		seconds := merge.Slot(now / time.Second)
		return counting(100+paxos.Instance(seconds), jump*(2+seconds), 1000+seconds)
	}
	checkAges(t, new(ages), at, map[paxos.Header]time.Duration{
		counting(50, 300, 300):  0,
		counting(90, jump, 760): 6 * time.Minute,
		at(time.Minute):         11 * time.Minute,
	})
}

func TestAnIdleRingsEntriesExpireAfterARestart(t *testing.T) {
	idle := func(time.Duration) paxos.Header { return counting(100, 5000, 1000) }
	checkAges(t, new(ages), idle, map[paxos.Header]time.Duration{counting(90, 760, 760): 6 * time.Minute, idle(0): testLimit})
}

func TestEntriesWithNoCountAreNeverThoughtOlderThanTheyAre(t *testing.T) {
	uncounted := paxos.Header{Instance: 10, Slot: 10, Time: 1}
	firstLevel := func(time.Duration) paxos.Header { return paxos.Header{Instance: 100, Slot: 1 << 40, Time: 1 << 40} }
	checkAges(t, new(ages), firstLevel, map[paxos.Header]time.Duration{uncounted: testLimit})

	raised := func(time.Duration) paxos.Header { return counting(100, 5000, 5000) }
	checkAges(t, &ages{counted: counting(50, 4760, 4760)}, raised, map[paxos.Header]time.Duration{uncounted: 6 * time.Minute})
}

func TestANewHistoryWithLowerSlotsExpiresNothingEarly(t *testing.T) {
	const forkAt = 9 * time.Minute
	forked := counting(200, 2000, 2000)
	forked.History = 7
	checkAges(t, new(ages), func(now time.Duration) paxos.Header {
		if now < forkAt {
			return counting(100, 1<<40, 1<<40)
		}
		return forked
	}, map[paxos.Header]time.Duration{forked: forkAt + testLimit})
}

func TestAnIdleRingKeepsItsCountWithFewEntries(t *testing.T) {
	const week = 7 * 24 * time.Hour
	a, wanted := new(ages), 0
	for now := time.Duration(0); now <= week; now += week / (10 * ageSteps) {
		a.note(week, now, counting(1, 1, 1))
		if a.wantsEntry(week, now) {
			wanted++
		}
	}
	if wanted != ageSteps {
		t.Errorf("it wanted %d entries in a retention time", wanted)
	}
}

func TestTheFirstEntryWithACountIsFoundInTheLog(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	folder, err := store.OpenFolder(t.TempDir(), 1)
	must(err)
	defer folder.Close()
	disk, err := store.OpenDisk(folder, "", store.Options{Logger: slog.New(slog.DiscardHandler)})
	must(err)
	defer disk.Close()
	stored := make(chan error, 1)
	log, _, err := disk.Open(1, topology.Memory, func(_ uint64, err error) { stored <- err })
	must(err)
	var w paxos.Write
	for _, h := range []paxos.Header{{Instance: 1, Slot: 1}, {Instance: 2, Slot: 2}, counting(3, 3, 3), counting(4, 4, 4)} {
		w.Entries = append(w.Entries, paxos.Entry{Header: h})
	}
	log.Append(w)
	must(<-stored)

	var r Ring
	r.ages.note(testLimit, 0, counting(4, 4, 4))
	for through, want := range []paxos.Instance{0, 0, 0, 3, 3} {
		r.findCounted(log, paxos.Instance(through))
		if got := r.ages.counted.Instance; got != want {
			t.Errorf("with %d entries stored it finds entry %d, want %d", through, got, want)
		}
	}
}
