package store

import (
	"bytes"
	"os"
	"testing"
	"testing/synctest"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

func FuzzSeed(f *testing.F) {
	g := paxos.NewGenesis(7, 5, paxos.Names{})
	g.Add(6, 1, []byte("a"), nil)
	g.Add(9, 2)
	var seed bytes.Buffer
	if err := writeSeed(&seed, func(write func(paxos.Write) error) error { return write(g.Flush()) }); err != nil {
		f.Fatal(err)
	}
	if s, err := decodeSeed(seed.Bytes()); err != nil || s.Base.Seq != 7 || len(s.Tail) != 2 || s.Snapshot.Decided.Seq != 9 {
		f.Fatalf("got %+v, %v", s, err)
	}
	for n := range seed.Len() {
		if _, err := decodeSeed(seed.Bytes()[:n]); err == nil {
			f.Fatalf("accepted the first %d of %d bytes", n, seed.Len())
		}
	}
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if s, err := decodeSeed(b); err == nil && s.Base.Instance+paxos.Instance(len(s.Tail)) != s.Snapshot.Decided.Instance {
			t.Fatalf("accepted %+v", s)
		}
	})
}

// synctest fails a test that leaves a goroutine behind.
func TestASeedThatCannotBeReadLeavesNoGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := openNode(t, t.TempDir(), Options{})
		check(t, os.Mkdir(n.seedPath(1), 0o700))
		if _, _, err := n.Open(1, topology.Memory, nil); err == nil {
			t.Error("the ring has opened")
		}
	})
}
