package ring

import (
	"errors"
	"maps"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func TestARingsRoomIsThatOfItsMajoritiesAndOfThisNode(t *testing.T) {
	cluster, err := topology.Parse("test", []byte(`
rings:
  - {id: 1, acceptors: [1, 2, 3], proposers: [1, 7]}
  - {id: 2, acceptors: [1, 2, 3], storage: memory}
  - {id: 3, acceptors: [1, 2, 3], disk: fast}
  - {id: 11, acceptors: [1, 2, 3], storage: memory}
store: {partitions: [{ring: 11, replicas: [4, 5, 6]}]}`))
	if err != nil {
		t.Fatal(err)
	}
	type bytes = map[topology.NodeID]int64
	for name, c := range map[string]struct {
		self topology.NodeID
		ring topology.RingID
		data bytes
		want Room
	}{
		"a minority is full":          {7, 1, bytes{1: 0, 2: lowRoom, 3: lowRoom}, ample},
		"a majority is full":          {7, 1, bytes{1: 0, 2: 0, 3: lowRoom}, Room{0, 1}},
		"a majority is low":           {7, 1, bytes{1: 10, 2: 20, 3: 30}, Room{20, 2}},
		"one is full and one is down": {7, 1, bytes{1: lowRoom, 2: 0}, Room{0, 2}},
		"this node is full":           {3, 1, bytes{1: lowRoom, 2: lowRoom, 3: 0}, Room{0, 3}},
		"the ring is in memory":       {1, 2, bytes{1: 0, 2: 0, 3: 0}, ample},
		"another disk is full":        {1, 3, bytes{1: 0, 2: 0, 3: 0}, ample},
		"most replicas are full":      {1, 11, bytes{4: lowRoom, 5: 0, 6: 0}, Room{0, 5}},
	} {
		rooms := diskRooms{}
		for id, room := range c.data {
			rooms[id] = map[string]int64{dataDisk: room, "fast": lowRoom}
		}
		if got := rooms.of(c.self, cluster, cluster.Ring(c.ring)); got != c.want {
			t.Errorf("%s: got %#v, want %#v", name, got, c.want)
		}
	}
}

func TestANodeAdmitsOnlyItsShareOfTheRoom(t *testing.T) {
	var s rooms
	s.measured.Store(&measure{nodes: []topology.NodeID{1, 2, 3, 4}})
	room := Room{40<<20 - overdraft, 2}
	spend := func(room Room, mib int64, want error) {
		t.Helper()
		if err := s.spend(1, room, mib<<20); !errors.Is(err, want) {
			t.Fatalf("%d MiB: got %v, want %v", mib, err, want)
		}
	}
	spend(Room{0, 2}, 1, fault.ErrUnavailable)
	spend(room, 41, fault.ErrUnavailable)
	spend(room, 16, nil) // more than its share, but alone
	spend(room, 1, fault.ErrOverloaded)
	s.settle(16 << 20)
	for range s.decided {
		spend(room, 1, fault.ErrOverloaded) // no measure has shown it yet
		s.age()
	}
	spend(room, 9, nil)
	spend(room, 1, nil)
	spend(room, 1, fault.ErrOverloaded)
}

func FuzzRooms(f *testing.F) {
	f.Add(encodeRooms(map[string]int64{dataDisk: 0, "fast": 1 << 20}))
	f.Fuzz(func(t *testing.T, b []byte) {
		disks, err := decodeRooms(b)
		if err != nil {
			return
		}
		if again, err := decodeRooms(encodeRooms(disks)); err != nil || !maps.Equal(again, disks) {
			t.Errorf("%v comes back as %v, %v", disks, again, err)
		}
	})
}
