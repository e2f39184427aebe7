package topology

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func serviceOn(rings ...RingID) *Service {
	s := &Service{Name: "s"}
	for _, id := range rings {
		s.Partitions = append(s.Partitions, Partition{Ring: id})
	}
	return s
}

func TestTheFirstLanesNeverChange(t *testing.T) {
	same(t, serviceOn(3, 1, 2).Lanes(), []Lane{{1, 0}, {2, 1}, {3, 2}})
	same(t, serviceOn(2, 5).Lanes(), []Lane{{2, 1}, {5, 4}})
	same(t, serviceOn(100, 200, 201).Lanes(), []Lane{{100, 8}, {200, 16}, {201, 17}})
}

func TestARingKeepsItsLaneWhileOthersComeAndGo(t *testing.T) {
	random, refusals := rand.New(rand.NewPCG(1, 1)), 0
	for range 50 {
		was := serviceOn(RingID(1+random.IntN(50)), RingID(51+random.IntN(50)))
		for range 60 {
			rings := was.Rings()
			if i := random.IntN(3 * len(rings)); i < len(rings) && len(rings) > 1 {
				rings = slices.Delete(rings, i, i+1)
			}
			for range random.IntN(4) {
				rings = append(rings, RingID(1+random.IntN(300)))
			}
			slices.Sort(rings)
			s := serviceOn(slices.Compact(rings)...)
			if s.KeepLanes(was) != nil {
				refusals++
				continue
			}
			same(t, len(s.Lanes()), len(s.Partitions))
			below := laneBelowAll
			for i, l := range s.Lanes() {
				moved := slices.Contains(was.Rings(), l.Ring) && !slices.Contains(was.Lanes(), l)
				if moved || l.Ring != s.Partitions[i].Ring || l.Number <= below.Number || l.Number >= Lanes {
					t.Fatalf("lanes %v follow %v", s.Lanes(), was.Lanes())
				}
				below = l
			}
			was = s
		}
	}
	if refusals == 0 || refusals > 2700 {
		t.Errorf("%d of 3000 changes were refused", refusals)
	}
}

func TestARingWithoutALaneIsRefusedWithTheIDsThatWouldDo(t *testing.T) {
	first, second, third := serviceOn(3), serviceOn(3, 10), serviceOn(3, 7, 10)
	same(t, second.KeepLanes(first), nil)
	const want = "there is room for 2 with ids from 1 to 2, and 61 with ids above 10"
	if err := third.KeepLanes(second); err == nil || !strings.HasSuffix(err.Error(), want) {
		t.Errorf("got %v", err)
	}
	replaced := serviceOn(3, 7)
	same(t, replaced.KeepLanes(second), nil)
	same(t, replaced.Lanes(), []Lane{{3, 2}, {7, 3}})
}

func TestLanesAreStored(t *testing.T) {
	const file = "version: 2\nrings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}]\n" +
		"store: {shared_ring: 2, lanes: [0, 9], partitions: [{ring: 1, replicas: [1]}]}"
	c, err := Parse("file", []byte(file))
	same(t, err, nil)
	c, err = Parse("stored", c.Marshal())
	same(t, err, nil)
	same(t, c.Services[0].Lanes(), []Lane{{1, 0}, {2, 9}})
	same(t, c.Declared().Services[0].Lanes(), []Lane{{1, 0}, {2, 1}})
	for _, bad := range []string{"[9, 9]", "[9]", "[0, 65]"} {
		if _, err := Parse("file", []byte(strings.Replace(file, "[0, 9]", bad, 1))); err == nil {
			t.Errorf("lanes %s were taken", bad)
		}
	}
}
