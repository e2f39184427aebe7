package replica

import (
	"errors"
	"log/slog"
	"math"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

const origin, limit, valueBytes, readCount = 7, 64 << 10, 10 << 10, 200

// storeCore returns a replica with a small cache, and a way to run commands on it.
func storeCore(t *testing.T) (*Core, func(Envelope, storecmd.Command)) {
	t.Helper()
	spec, err := topology.Parse("test", []byte(apart))
	must(t, err)
	tuning := DefaultTuning()
	tuning.Cache = limit
	c := NewCore(CoreConfig{Self: 2, Cluster: spec, Service: "store", Origin: origin, Tuning: tuning, Logger: slog.New(slog.DiscardHandler)})
	c.image, _, err = Restore(mrpstore.New(mrpstore.Options{}), services.Partition{Count: 2, Of: spec.Service("store").PartitionOf}, nil)
	must(t, err)
	return c, func(e Envelope, command storecmd.Command) {
		e.Partitions, e.ReadOnly, e.Commands = []int{0}, command.ReadOnly(), [][]byte{command.Encode()}
		must(t, c.execute(&e, c.image.own, 1))
	}
}

func TestOnePassHoldsBoundedReads(t *testing.T) {
	c, run := storeCore(t)
	run(Envelope{}, storecmd.Command{Kind: storecmd.Put, Key: "a", Value: make([]byte, valueBytes)})
	r, command := new(round), storecmd.Command{Kind: storecmd.Read, Key: "a"}
	for range readCount {
		r.reads = append(r.reads, &Read{Commands: [][]byte{command.Encode()}})
	}
	c.reads.placed = []*round{r}
	served := 0
	for more := true; more; {
		must(t, c.serveReads())
		out := c.Flush()
		if len(out.Reads)*valueBytes > 2*limit {
			t.Fatalf("one pass holds the results of %d reads", len(out.Reads))
		}
		served, more = served+len(out.Reads), out.More
	}
	if served != readCount {
		t.Errorf("%d reads were served", served)
	}
}

// A batch of small requests can have results of any size.
func TestOneBatchHoldsBoundedResults(t *testing.T) {
	c, run := storeCore(t)
	read := storecmd.Command{Kind: storecmd.Read, Key: "a"}
	run(Envelope{Request: Request{Session: Session{Expires: math.MaxUint64}, Number: 1}}, storecmd.Command{Kind: storecmd.Put, Key: "a", Value: make([]byte, valueBytes)})
	run(Envelope{Ticket: Ticket{origin, 1}}, read)
	for serial := range uint64(readCount) {
		run(Envelope{Ticket: Ticket{origin + 1, serial + 1}, Keep: true}, read)
	}

	outcomes, held := c.Flush().Outcomes, 0
	if len(outcomes) != 2+readCount {
		t.Fatalf("%d outcomes", len(outcomes))
	}
	for i, o := range outcomes {
		held += commandBytes(o.Results)
		// The write is in its session's table, a caller here waits for the first read, and the last is in the cache.
		kept := i < 2 || i == len(outcomes)-1
		if o.Results == nil && (kept || !errors.Is(o.Err, ErrResultGone)) {
			t.Errorf("outcome %d has no results, and the error %v", i, o.Err)
		}
	}
	if held > 3*limit {
		t.Errorf("the outcomes hold %d bytes", held)
	}
}
