package subscription

import (
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// stillRing is a home whose record never changes. It keeps the last number submitted
// for each kind of run.
type stillRing struct {
	record  paxos.Record
	numbers map[paxos.RunKind]uint64
}

func (r *stillRing) IDs() []topology.RingID                      { return []topology.RingID{1} }
func (r *stillRing) Record(topology.RingID, string) paxos.Record { return r.record }
func (r *stillRing) Sync(topology.RingID) error                  { return nil }
func (r *stillRing) Reach(merge.Wait) error                      { return nil }

func (r *stillRing) Submit(requests ...Request) error {
	for _, request := range requests {
		r.numbers[request.Run.Kind] = request.Run.Number
	}
	return nil
}

// One caller adds the ring back while another, with the same version, lets it go. A node
// that has started from a peer's state has a version beyond its frontier.
func TestAHoldOutranksTheReleaseOfTheVersionThatItChanges(t *testing.T) {
	const version = 14
	for _, frontier := range []merge.Slot{version - 5, version - 1, version, version + 5} {
		home := &stillRing{numbers: map[paxos.RunKind]uint64{}, record: paxos.Record{
			Subscribed:   true,
			Subscription: paxos.Subscription{Version: version, Plan: encode([]Leg{{}})},
			Progress:     paxos.Progress{Frontier: frontier},
		}}
		s := &Subscriber{Name: "s", Home: 1, Order: merge.Order{M: 1}, Rings: home}
		v, err := s.View()
		if err != nil {
			t.Fatal(err)
		}
		if err := s.Change(home.IDs(), nil); err != nil {
			t.Fatal(err)
		}
		if err := s.Acknowledge(&v, nil, version, func(topology.RingID) merge.Slot { return version }); err != nil {
			t.Fatal(err)
		}
		if hold, release := home.numbers[paxos.Hold], home.numbers[paxos.Release]; release == 0 || hold <= release {
			t.Errorf("with the frontier at %d, the hold has the number %d and the release %d", frontier, hold, release)
		}
	}
}
