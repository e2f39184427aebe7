package replica

import (
	"errors"
	"io"
	"testing"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/services"
)

func TestCaptureRefusesASlotThatIsPassed(t *testing.T) {
	c := startCluster(t, apart)
	c.caller(2, "store").add("a")
	c.wantValue(2, "a", 1)
	if _, err := c.node(2).Capture(t.Context(), "store", 0, 1); !errors.Is(err, ErrPassed) {
		t.Fatalf("got %v", err)
	}
}

func TestSessionOfAnotherCluster(t *testing.T) {
	c := startCluster(t, apart)
	client := c.caller(2, "store")
	request := client.request([]int{0}, false, []byte("command"))
	Seal(&request.Session, "another", 0)
	_, submitted := client.once(request)
	_, fetched := c.node(2).Fetch(t.Context(), "store", 0, request.Session, 1)
	if !errors.Is(submitted, errForeign) || !errors.Is(fetched, errForeign) {
		t.Fatalf("got %v and %v", submitted, fetched)
	}
}

// countedSnapshots is a state machine that counts its unreleased snapshots.
type countedSnapshots struct {
	services.StateMachine
	open int
}

type countedSnapshot struct{ of *countedSnapshots }

func (m *countedSnapshots) Snapshot() (services.Snapshot, error) {
	m.open++
	return countedSnapshot{m}, nil
}

func (*countedSnapshots) Restore(io.Reader) error { return nil }
func (*countedSnapshots) Close() error            { return nil }

func (countedSnapshot) Save(io.Writer) ([]services.File, error) { return nil, nil }
func (s countedSnapshot) Release()                              { s.of.open-- }

func TestACaptureIsReleasedThoughRecoveryBeganDuringItsSave(t *testing.T) {
	for name, machineStays := range map[string]bool{"the machine goes on": true, "the machine is closed": false} {
		machine := new(countedSnapshots)
		core := newCoreRig(t, func(services.Partition) (services.StateMachine, error) { return machine, nil }).Core
		r := &runner{core: core, wake: make(chan struct{}, 1)}
		k := &Capture{runner: r, done: make(chan struct{})}
		core.captures = []*Capture{k}
		must(t, core.captures.take(core.executor, func(merge.Position) bool { return true }))
		_, err := k.Save(t.Context(), io.Discard)
		must(t, err)

		core.captures.drop() // as at the start of a recovery
		want := 0
		if !machineStays {
			must(t, core.closeImage())
			want = 1 // a release could delete the files of the next machine
		}
		k.Close()
		k.Close()
		r.drain(new(inbox))
		if machine.open != want {
			t.Errorf("%s: %d snapshots are open, want %d", name, machine.open, want)
		}
	}
}
