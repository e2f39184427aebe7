package client

import (
	"context"
	"slices"
	"time"

	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A commandSession makes writes run once. It serves one batch, or one bundle, at a time, so
// each use acknowledges all before it, and a batch that is stuck holds up no other.
type commandSession struct {
	id      []byte
	renewAt time.Time
	epoch   uint64 // the layout's when it was opened; in a later one, nodes must look for earlier attempts
	acked   int64  // the last number of the use before this one
	last    int64  // the last number of this use
	users   int    // its batches that may still be sent; guarded by Service.mu
}

// number gives batches consecutive numbers in one session.
func (s *Service) number(ctx context.Context, node *endpoint, patience time.Duration, batches ...*commandBatch) error {
	var session *commandSession
	now, epoch := time.Now(), s.layout.Load().Epoch()
	s.mu.Lock()
	s.sessions = slices.DeleteFunc(s.sessions, func(old *commandSession) bool { return now.After(old.renewAt) || old.epoch < epoch })
	if n := len(s.sessions) - 1; n >= 0 {
		session, s.sessions = s.sessions[n], s.sessions[:n]
	}
	s.mu.Unlock()
	if session == nil {
		var resp mrpd.OpenSessionResponse
		if err := node.call(ctx, patience, "Replicas:openSession", &mrpd.OpenSessionRequest{ServiceName: s.name}, &resp); err != nil {
			return err
		}
		session = &commandSession{id: resp.Session, epoch: epoch, renewAt: now.Add(time.Duration(resp.LifeMs) * time.Millisecond / 2)}
	}
	session.acked, session.users = session.last, len(batches)
	for _, b := range batches {
		session.last++
		b.session, b.number = session, session.last
	}
	return nil
}

func (b *commandBatch) id() *mrpd.RequestId {
	if b.session == nil {
		return nil
	}
	return &mrpd.RequestId{Session: b.session.id, Number: b.number, Acked: b.session.acked}
}

// releaseSession keeps the session for another use, if this batch is its last. It needs s.mu.
func (b *commandBatch) releaseSession() {
	if b.session == nil {
		return
	}
	b.session.users--
	if b.session.users == 0 {
		b.s.sessions = append(b.s.sessions, b.session)
	}
}

// dropSessions forgets an expired session, and the unused ones, which are about as old.
// The expired one keeps a user, so it is never used again.
func (b *commandBatch) dropSessions() {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	b.session, b.s.sessions = nil, nil
}
