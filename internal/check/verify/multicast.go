package verify

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A multicastWorkload numbers its messages. At the end of a round, each client delivers
// the groups from where the last round ended. Other senders' messages are passed over.
type multicastWorkload struct {
	*run
	cursor string

	mu sync.Mutex
	ledger
}

func newMulticastWorkload(r *run, status *client.Status) *multicastWorkload {
	w := &multicastWorkload{run: r, ledger: newLedger()}
	w.causal = topology.Level(status.Level) >= topology.Level2
	for _, ring := range status.Rings {
		w.strict[ring.ID] = ring.Strict
	}
	return w
}

// payload returns a message's bytes, which vary in length.
func (w *multicastWorkload) payload(id uint64) []byte {
	return fmt.Append(nil, w.prefix, id, " ", strings.Repeat(".", int(id%16*32)))
}

func (w *multicastWorkload) begin(ctx context.Context, _ int) (err error) {
	if w.cursor == "" {
		w.cursor, err = w.clients[0].End(ctx, w.Groups...)
	}
	return err
}

func (w *multicastWorkload) request(ctx context.Context, caller int) (effect, error) {
	group := pick(w.Groups)
	w.mu.Lock()
	id := w.sending(group, w.beginSpan(caller))
	w.mu.Unlock()
	seq, err := w.client(caller).Multicast(ctx, group, w.payload(id))
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err == nil:
		w.acknowledged(id, seq, w.endSpan(w.open[id].span))
	case !errors.Is(err, client.ErrOutcomeUnknown):
		delete(w.open, id)
	}
	return effect{write: true}, err
}

func (w *multicastWorkload) finish(ctx context.Context) error {
	readings := make([]reading, len(w.clients))
	var next string
	for i, c := range w.clients {
		readings[i].last = maps.Clone(w.last)
		reader := c.Deliver(client.Subscription{Groups: w.Groups, Cursor: w.cursor})
		err := w.persist(ctx, func(ctx context.Context) error { return w.read(ctx, reader, &readings[i]) })
		if t, ok := errors.AsType[*client.Trimmed](err); ok && t.Lost {
			return fmt.Errorf("%w: %w", ErrViolation, err)
		} else if ok {
			return fmt.Errorf("%w: the group keeps less than one round sends; lower the rate: %s", ErrInconclusive, t.Error())
		} else if err != nil {
			return err
		}
		if i == 0 {
			next = reader.Cursor()
		}
	}
	if err := w.close(readings); err != nil {
		return fmt.Errorf("%w: %w", ErrViolation, err)
	}
	if next != "" {
		w.cursor = next
	}
	return nil
}

// read goes on with a reading, to its end.
func (w *multicastWorkload) read(ctx context.Context, reader *client.Reader, into *reading) error {
	for m, err := range reader.All(ctx) {
		if err != nil {
			return err
		}
		if last := into.last[m.Group]; last != 0 && m.Seq != last+1 {
			return fmt.Errorf("%w: group %d delivered seq %d after seq %d", ErrViolation, m.Group, m.Seq, last)
		}
		into.last[m.Group] = m.Seq
		rest, ours := bytes.CutPrefix(m.Data, []byte(w.prefix))
		if !ours {
			continue
		}
		number, _, _ := bytes.Cut(rest, []byte(" "))
		id, err := strconv.ParseUint(string(number), 10, 64)
		if err != nil || !bytes.Equal(m.Data, w.payload(id)) {
			return fmt.Errorf("%w: seq %d of group %d has bytes that nobody sent: %.80q", ErrViolation, m.Seq, m.Group, m.Data)
		}
		if into.order = append(into.order, delivery{id, m.Group, m.Seq}); len(into.order) > len(w.open) {
			return nil // too many, as close will explain
		}
	}
	return nil
}

// clean can do nothing: only retention removes messages.
func (*multicastWorkload) clean(context.Context) error { return nil }
