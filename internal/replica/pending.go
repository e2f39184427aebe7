package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// maxReissues bounds how often a read-only request is issued again because another
// node has dropped its part of the results.
const maxReissues = 2

// A pending is done once its request has failed, or is decided and has been run by
// those of this node's replicas that it waits for. Wait fetches the other results.
type pending struct {
	host    *Host
	service *topology.Service
	ticket  Ticket // zero if it waits only for the decision
	parts   []part
	reading bool
	bytes   int    // that it counts for at each of this node's replicas
	message []byte // for a further attempt
	fetches bool   // some results are to come from other nodes
	retries bool   // fault.ErrSwitching leads to a detour
	// One of these is set. A pending that notifies has one part, and fetches nothing.
	done   chan struct{}
	notify func(Results, error)

	mu      sync.Mutex
	left    int // local parts, and the decision
	results []Results
	err     error
}

type part struct {
	partition int
	local     *runner // nil if its results are to be fetched
}

// keep notes what a further attempt would need. A replica that stops may be finishing p already.
func (p *pending) keep(message []byte, e *Envelope) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A client that has had a refusal as a Reply takes it that the request will not run.
	p.fetches, p.retries = e.Keep, len(e.ReplyTo) == 0
	if p.left > 0 && e.Ticket != (Ticket{}) {
		p.message = message
	}
}

// enlist has this node's replicas answer the ticket, and reports whether any results
// must come from elsewhere. It refuses a request that a replica here would sit on.
func (p *pending) enlist(partitions []int) (elsewhere bool, _ error) {
	for i, partition := range partitions {
		r, err := p.host.runner(p.service.Name, partition), errElsewhere
		switch {
		case r == nil:
		case p.parts == nil:
			err = r.waiters.check()
		default:
			if err = r.waiters.addTicket(p); err == nil {
				p.parts[i].local = r
			}
		}
		if err != nil && !errors.Is(err, errElsewhere) {
			return false, err
		}
		if err != nil && p.parts != nil {
			elsewhere = true
			p.finish(nil)
		}
	}
	return elsewhere, nil
}

func (p *pending) withdraw() {
	for i := range p.parts {
		if r := p.parts[i].local; r != nil {
			r.waiters.removeTicket(p.ticket.Serial)
		}
	}
}

func (p *pending) decided(_ paxos.Verdict, err error) { p.finish(err) }

func (p *pending) answered(partition int, a answer) {
	if a.failure != nil {
		a.err = p.unknown(a.failure)
	}
	for i := range p.parts {
		if a.err == nil && p.parts[i].partition == partition {
			p.results[i] = a.results
		}
	}
	p.finish(a.err)
}

// finish counts off one thing that p waits for. An error ends the wait.
func (p *pending) finish(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.left == 0 {
		return
	}
	if p.left--; err != nil {
		p.left, p.err = 0, err
	}
	switch {
	case p.left > 0:
	case p.notify == nil:
		close(p.done)
	case p.takesDetour(err):
		if _, err := p.host.startDetour(p.service, p.message, Executed, p.notify); err != nil {
			p.notify(nil, err)
		}
	case err != nil:
		p.notify(nil, err)
	default:
		p.notify(p.results[0], nil)
		p.results[0], p.message = nil, nil // the caller accounts for them, and may keep p for longer
	}
}

func (p *pending) takesDetour(err error) bool {
	return err != nil && p.retries && p.message != nil && errors.Is(err, fault.ErrSwitching)
}

// unknown returns the error for a request whose results cannot be had.
func (p *pending) unknown(cause error) error {
	if p.reading {
		return because(fault.ErrUnavailable, cause)
	}
	return because(fault.ErrOutcomeUnknown, cause)
}

// because returns an error of one kind alone, which still matches a context's error.
func because(kind, cause error) error {
	for _, ended := range [...]error{context.Canceled, context.DeadlineExceeded} {
		if errors.Is(cause, ended) {
			return fmt.Errorf("%w: %w", kind, ended)
		}
	}
	return fault.New(kind, "%v", cause)
}

// Wait implements Pending.
func (p *pending) Wait(ctx context.Context) ([]Results, error) {
	results, err := p.waitAndReissue(ctx)
	if !p.takesDetour(err) {
		return results, err
	}
	d, err := p.host.startDetour(p.service, p.message, Executed, nil)
	if err != nil {
		return nil, err
	}
	return d.Wait(ctx)
}

func (p *pending) waitAndReissue(ctx context.Context) ([]Results, error) {
	for reissues := 0; ; reissues++ {
		results, err := p.wait(ctx)
		if !p.reading || !p.fetches || !errors.Is(err, ErrResultGone) || reissues == maxReissues {
			return results, err
		}
		var e Envelope
		if err := e.Decode(p.message); err != nil {
			return nil, err
		}
		e.Service, e.ReplyTo = p.service.Name, nil
		if p, err = p.host.queue(p.service, &e.Request, Executed, nil); err != nil {
			return nil, err
		}
	}
}

func (p *pending) wait(ctx context.Context) ([]Results, error) {
	select {
	case <-p.done:
	case <-ctx.Done():
		p.finish(p.unknown(ctx.Err()))
	}
	if p.err != nil {
		p.withdraw()
		return nil, p.err
	}
	for i, part := range p.parts {
		if part.local != nil {
			continue
		}
		a := p.host.fetch(ctx, p.service, part.partition, p.ticket.Key())
		if a.failure != nil {
			a.err = p.unknown(a.failure)
		}
		if p.results[i] = a.results; a.err != nil {
			return nil, a.err
		}
	}
	return p.results, nil
}
