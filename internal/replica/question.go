package replica

import (
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A Question asks any replica of a partition whether it has run a write. The replica first gets
// to an epoch, from where it refuses the attempts that were routed otherwise. So it needs no sync.
//
//	question  ring | epoch | session | number
//	answer    none if it has not run, or else: (rerouted | n | n × partition | has results), results
type Question struct {
	ring  uint32 // of the partition, whose id may have become another's
	epoch uint64
	key   Key
}

func (q Question) append(b []byte) []byte {
	return q.key.Append(wire.AppendUints(b, uint64(q.ring), q.epoch))
}

func readQuestion(r *wire.Reader) Question {
	return Question{r.Uint32(), r.Uint(), executor.ReadKey(r)}
}

// Read returns the read that puts the question to a Core.
func (q Question) Read() *Read { return &Read{Unsynced: true, Ask: q.answer} }

func (q Question) answer(c *Core) (Results, error) {
	switch {
	case uint32(c.layout.own) != q.ring:
		return nil, errCannotTell
	case c.Owners().Epoch < q.epoch:
		return nil, fault.ErrSwitching
	}
	past, err := c.executor.Past(q.key)
	if !past.Ran {
		return nil, err
	}
	return encodePast(past), nil
}

func encodePast(past executor.Past) Results {
	head := wire.AppendUint(wire.AppendBool(nil, past.Rerouted), len(past.Partitions))
	for _, p := range past.Partitions {
		head = wire.AppendUint(head, p)
	}
	// One list would be too long for a request of the most commands.
	return Results{wire.AppendBool(head, past.Results != nil), executor.AppendList(nil, past.Results)}
}

func decodePast(answer Results) (past executor.Past, _ error) {
	if len(answer) == 0 {
		return past, nil
	}
	r := wire.NewReader(answer[0])
	past = executor.Past{Ran: true, Rerouted: r.Bool(), Partitions: wire.List(r, executor.ReadPartition)}
	if hasResults := r.Bool(); hasResults && r.Close() == nil {
		r = wire.NewReader(answer[len(answer)-1])
		past.Results = executor.ReadList(r, nil)
	}
	return past, r.Close()
}
