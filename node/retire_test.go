package node

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// apply changes the running cluster to these rings.
func (r *rig) apply(retire []topology.RingID, rings ...string) error {
	return r.applyTelling(func(string) {}, retire, rings...)
}

// applyTelling is apply, which stands still during each call of progress.
func (r *rig) applyTelling(progress func(line string), retire []topology.RingID, rings ...string) error {
	reg := r.local.Open()
	defer func() { r.must(reg.Close()) }()
	driver := change.Driver{Registry: reg, Patience: time.Minute, Progress: progress}
	_, err := driver.Apply(r.ctx, change.Request{Target: r.parse(rings), Retire: retire})
	return err
}

func TestSubscriptionsThroughChangesOfTheRings(t *testing.T) {
	t.Parallel()
	const home = "id: 2, acceptors: [1]"
	r := startRig(t, home, "id: 3, acceptors: [1]")
	sub := asSubscriber("s")
	r.add(1, "s", 2, 3)
	r.send(3, "gone")
	r.send(2, "a")
	if err := r.apply(nil, "id: 1, acceptors: [1]", home, "id: 3, acceptors: [1]"); !errors.Is(err, change.ErrRefused) || !strings.Contains(err.Error(), "subscriptions") {
		t.Fatal(err)
	}

	r.must(r.apply([]topology.RingID{3}, home, "id: 4, acceptors: [1]"))
	if _, err := r.tryRead(1, sub); !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), "drop it") {
		t.Fatal(err)
	}
	r.must(r.via(1).ChangeSubscription(r.ctx, "s", []uint32{4}, []uint32{3}))
	r.send(4, "b")
	sub.Cursor = r.expectGap(1, sub, 3, false)
	r.expect(1, sub, "a b")
}
