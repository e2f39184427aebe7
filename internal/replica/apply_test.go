package replica

import (
	"errors"
	"log/slog"
	"math"
	"testing"

	"github.com/mrpd/mrpd/internal/storecmd"
	"github.com/mrpd/mrpd/internal/topology"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// A batch of small requests can have results of any size.
func TestOneBatchHoldsBoundedResults(t *testing.T) {
	const origin, limit, valueBytes, reads = 7, 64 << 10, 10 << 10, 200
	spec, err := topology.Parse("test", []byte(apart))
	must(t, err)
	tuning := DefaultTuning()
	tuning.Cache = limit
	c := NewCore(CoreConfig{Self: 2, Cluster: spec, Service: "store", Origin: origin, Tuning: tuning, Logger: slog.New(slog.DiscardHandler)})
	c.image, _, err = Restore(mrpstore.New(mrpstore.Options{}), services.Partition{Count: 2, Of: spec.Service("store").PartitionOf}, nil)
	must(t, err)
	run := func(e Envelope, command storecmd.Command) {
		e.Partitions, e.ReadOnly, e.Commands = []int{0}, command.ReadOnly(), [][]byte{command.Encode()}
		must(t, c.execute(&e, c.image.own, 1))
	}
	read := storecmd.Command{Kind: storecmd.Read, Key: "a"}
	run(Envelope{Request: Request{Session: Session{Expires: math.MaxUint64}, Number: 1}}, storecmd.Command{Kind: storecmd.Put, Key: "a", Value: make([]byte, valueBytes)})
	run(Envelope{Ticket: Ticket{origin, 1}}, read)
	for serial := range uint64(reads) {
		run(Envelope{Ticket: Ticket{origin + 1, serial + 1}, Keep: true}, read)
	}

	outcomes, held := c.Flush().Outcomes, 0
	if len(outcomes) != 2+reads {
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
