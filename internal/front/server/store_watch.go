package server

import (
	"cmp"
	"context"
	"errors"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/watch"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// maxWatchBytes bounds the changes of one page.
const maxWatchBytes = 4 << 20

func (c *serviceCall) watchSpec(req *mrpd.WatchRequest) (watch.Spec, error) {
	if req == nil {
		return watch.Spec{}, fault.New(fault.ErrInvalid, "a watch to start has no request")
	}
	cmd := storecmd.Command{Kind: storecmd.Changes, Key: string(req.Key), Previous: req.Previous}
	if k := req.Keys; k != nil {
		cmd.From, cmd.To, cmd.Prefix = string(k.FromKey), string(k.ToKey), string(k.Prefix)
	}
	spec, err := watch.SpecOf(c.layout, cmd)
	if err := cmp.Or(err, notNegative("from_revision", req.FromRevision)); err != nil {
		return spec, err
	}
	spec.From.Revision = uint64(req.FromRevision)
	if req.Cursor != "" {
		spec.From, err = watch.ParseCursor(req.Cursor)
	}
	return spec, err
}

func (c *serviceCall) watchLimit() int { return min(maxWatchBytes, c.conn.s.cfg.Limits.PageBytes) }

// watchPage returns an update that has no error, and about its size.
func watchPage(u *watch.Update) (page *mrpd.WatchResponse, size int) {
	page = &mrpd.WatchResponse{Revision: int64(u.Next.Revision - 1), Partial: u.Next.Skip > 0, Cursor: u.Next.String()}
	page.Changes = thriftio.Each(u.Changes, func(change *storecmd.Change) *mrpd.StoreChange {
		size += watch.Size(change, u.Previous)
		out := &mrpd.StoreChange{Entry: storeEntry(change.Entry), Removed: change.Deleted()}
		if u.Previous && change.Previous != nil {
			out.Previous = storeEntry(*change.Previous)
		}
		return out
	})
	return page, size
}

func (storeService) Watch(ctx context.Context, req *mrpd.WatchRequest) (*mrpd.WatchResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.WatchResponse, error) {
		spec, err := c.watchSpec(req)
		if err := cmp.Or(err, notNegative("wait_ms and max_bytes", req.WaitMs, req.MaxBytes)); err != nil {
			return nil, err
		}
		waiting, cancel := context.WithTimeout(c.conn.polls, pollWait(req.WaitMs))
		defer cancel()
		c.yield()
		c.awaitTurn()
		stream := c.roles.Watches.Open()
		defer stream.Close()
		if err := stream.Add(0, spec); err != nil {
			return nil, err
		}
		limit := min(cmp.Or(int(req.MaxBytes), maxWatchBytes), c.watchLimit())
		// Even a call that does not wait needs a cursor. The first update, or an error, comes soon.
		last := stream.Poll(c.conn.polls, limit)
		if last == nil {
			return nil, fault.New(fault.ErrUnavailable, "node %d is closing the connection", c.conn.s.cfg.NodeID)
		}
		for last[0].Err == nil && len(last[0].Changes) == 0 && waiting.Err() == nil {
			if next := stream.Poll(waiting, limit); next != nil {
				last = next
			}
		}
		if last[0].Err != nil {
			return nil, last[0].Err
		}
		page, size := watchPage(&last[0])
		if !c.hold(size) {
			return nil, c.conn.s.noRoomForReply(fault.ErrOverloaded)
		}
		return page, nil
	})
}

// connWatches are the watches that a connection keeps for watchMany. They belong to its
// reader, and the call that has the turn may use the stream too.
type connWatches struct {
	stream  *watch.Stream // nil until the first call
	endWait context.CancelFunc
}

func (w *connWatches) close() {
	if w.stream != nil {
		w.stream.Close()
	}
}

func (storeService) WatchMany(ctx context.Context, req *mrpd.WatchManyRequest) (*mrpd.WatchManyResponse, error) {
	return onService(ctx, topology.StoreService, req, func(c *serviceCall) (*mrpd.WatchManyResponse, error) {
		w := &c.conn.watches
		if w.stream == nil {
			w.stream = c.roles.Watches.Open()
		} else {
			w.endWait()
		}
		waiting, cancel := context.WithTimeout(c.conn.polls, pollWait(req.WaitMs))
		defer cancel()
		w.endWait = cancel
		stream := w.stream
		resp := &mrpd.WatchManyResponse{Updates: c.changeWatches(stream, req)}
		if len(resp.Updates) > 0 {
			cancel()
		}
		c.yield()
		c.awaitTurn()

		size := 0
		for _, u := range stream.Poll(waiting, c.watchLimit()) {
			out, bytes := watchUpdate(&u)
			resp.Updates, size = append(resp.Updates, out), size+bytes
		}
		if !c.hold(size) {
			stream.Close() // its watchers are past changes that will not be sent
			return nil, c.conn.s.noRoomForReply(fault.ErrOverloaded)
		}
		return resp, nil
	})
}

// changeWatches stops and starts what a request says, and returns an update for each that it refuses.
func (c *serviceCall) changeWatches(stream *watch.Stream, req *mrpd.WatchManyRequest) (refused []*mrpd.WatchUpdate) {
	for _, id := range req.Stop {
		stream.Remove(uint64(id))
	}
	for _, start := range req.Start {
		spec, err := c.watchSpec(start.Watch)
		if err == nil {
			err = stream.Add(uint64(start.ID), spec)
		}
		if err != nil {
			stream.Remove(uint64(start.ID)) // if the id was taken, the error ends that watch too
			out, _ := watchUpdate(&watch.Update{IDs: []uint64{uint64(start.ID)}, Err: err})
			refused = append(refused, out)
		}
	}
	return refused
}

func watchUpdate(u *watch.Update) (out *mrpd.WatchUpdate, size int) {
	const overhead = 96
	out = &mrpd.WatchUpdate{Ids: thriftio.Each(u.IDs, func(id uint64) int64 { return int64(id) })}
	switch x := thriftio.Exception(u.Err); {
	case x == nil:
		out.Page, size = watchPage(u)
	case errors.As(x, &out.Invalid), errors.As(x, &out.Overloaded), errors.As(x, &out.Refused):
	default:
		out.Unavailable = &mrpd.Unavailable{Message: u.Err.Error()}
	}
	return out, size + overhead + 8*len(u.IDs)
}
