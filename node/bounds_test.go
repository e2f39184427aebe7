package node

import (
	"log/slog"
	"math"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/capacity"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/admin"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/transport"
)

func TestAmpleCapacityKeepsEveryDefault(t *testing.T) {
	b, c := newBounds(capacity.Capacity{Files: 65536, Memory: math.MaxInt64}, 3), topology.Dev()
	if b.clients() != server.DefaultLimits() || b.httpConns() != admin.DefaultConns || b.peers(c) != transport.DefaultLimits() ||
		b.rings(c, 1) != paxos.DefaultTuning() || b.replicas(c, 1) != replica.DefaultTuning() || b.oldReaders(c) != 0 {
		t.Fatalf("got %+v, %d, %+v, %+v, %+v", b.clients(), b.httpConns(), b.peers(c), b.rings(c, 1), b.replicas(c, 1))
	}
}

// Every field but the listed ones must keep its default, so that none which replicas must
// agree on can come to be sized by accident.
func TestMemorySizesOnlyANodesOwnBounds(t *testing.T) {
	for _, memory := range []int64{1, 192 << 20} {
		b, c := newBounds(capacity.Capacity{Files: 65536, Memory: memory}, 1), topology.Dev()
		ring, usualRing := b.rings(c, 1), paxos.DefaultTuning()
		if ring.Cache >= usualRing.Cache || ring.Window <= 0 {
			t.Errorf("with %d bytes, a ring has %+v", memory, ring)
		}
		ring.Queue, ring.Window, ring.Unstored = usualRing.Queue, usualRing.Window, usualRing.Unstored
		ring.Cache, ring.Page = usualRing.Cache, usualRing.Page
		copies, usualCopies := b.replicas(c, 1), replica.DefaultTuning()
		copies.Cache, copies.Lookahead = usualCopies.Cache, usualCopies.Lookahead
		if ring != usualRing || copies != usualCopies {
			t.Errorf("with %d bytes, got %+v and %+v", memory, ring, copies)
		}
	}
}

func TestThePortsLeaveAQuarterOfTheFiles(t *testing.T) {
	for _, files := range []int{256, 1024, 8192, 20000} {
		for _, nodes := range []int{1, 3} {
			b := newBounds(capacity.Capacity{Files: files, Memory: math.MaxInt64}, nodes)
			clients := b.clients().Conns
			if all := nodes * (clients + clients/8 + 1 + b.httpConns() + b.peers(topology.Dev()).Handshakes); all > files/4*3 {
				t.Errorf("%d nodes let connections take %d of %d files", nodes, all, files)
			}
		}
	}
}

func TestDataThatCannotFitIsWarnedOf(t *testing.T) {
	const store = "rings: [{id: 1, acceptors: [1]}]\nstore: {partitions: [{ring: 1, replicas: [1]}], "
	for file, want := range map[string]string{
		store + "quota: 32MiB}": "",
		store + "quota: 1GiB}":  "more data than",
		store + "}":             "no quota",
		"rings: [{id: 1, acceptors: [1], storage: memory}]": "more data than",
	} {
		c, err := topology.Parse("the file", []byte(file))
		if err != nil {
			t.Fatal(err)
		}
		var log strings.Builder
		newBounds(capacity.Capacity{Files: 65536, Memory: 192 << 20}, 1).checkData(slog.New(slog.NewTextHandler(&log, nil)), c, 1)
		if !strings.Contains(log.String(), want) || want == "" && log.Len() > 0 {
			t.Errorf("%s: logged %q, want %q", file, log.String(), want)
		}
	}
}
