package etcd

import (
	"context"
	"errors"
	"io"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/watch"
)

const (
	// noWatch is the id in a response that is for no watch, or for all of a stream's.
	noWatch = -1
	// pollBytes bounds the changes of one poll, and so the events of a fragment.
	pollBytes = 1 << 20
)

// etcd gives these reasons for refusing a watch. Its API module does not have them.
var (
	errEmptyRange  = errors.New("mvcc: watcher range is empty")
	errDuplicateID = errors.New("mvcc: duplicate watch ID provided on the WatchStream")
)

// watchService is etcd's Watch service.
type watchService struct {
	pb.UnimplementedWatchServer
	s *Server
}

// A watchStream is one client's stream of watches. It belongs to the handler's goroutine.
type watchStream struct {
	*call
	client pb.Watch_WatchServer
	hub    *watch.Stream

	watchers map[int64]*watcher // by id, which is also that in the hub
	nextID   int64

	shown    uint64    // the highest revision that the client has been told of
	progress uint64    // what requested progress must reach, or zero if none is requested
	notifyAt time.Time // when quiet watchers next get progress
}

type watcher struct {
	id   int64
	spec watch.Spec // From follows the hub's updates

	noPuts, noDeletes, fragments, notify bool

	start   uint64 // the first revision that it asked for
	started bool   // the hub has given it an update
	quiet   bool   // it has had no event since the last round of notifications
	owed    uint64 // the revision that a notification must reach, or zero if none is owed
	// partial is the changes so far of a revision that is larger than a poll, and held
	// counts them among the node's replies.
	partial []*storecmd.Change
	held    *server.Visit
}

// A watchRequest is one of the client's. waiting ends when the next has come.
type watchRequest struct {
	*pb.WatchRequest
	err     error
	waiting context.Context
}

func (w watchService) Watch(client pb.Watch_WatchServer) error {
	ctx := client.Context()
	k, err := w.s.begin(ctx, 0)
	if err != nil {
		return interrupted(ctx, err)
	}
	defer k.End()
	ws := &watchStream{call: k, client: client, hub: k.Watches.Open(), watchers: map[int64]*watcher{}, notifyAt: time.Now().Add(notifyEvery)}
	defer ws.close()

	in := &inbox{client: client, requests: make(chan watchRequest)}
	waiting := in.expect()
	go in.receive()
	for {
		if err := ws.deliverUntil(waiting); err != nil {
			return interrupted(ctx, err)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case req := <-in.requests:
			if waiting = req.waiting; req.err != nil {
				return req.err
			}
			if err := ws.handle(req.WatchRequest); err != nil {
				return interrupted(ctx, err)
			}
		}
	}
}

func (ws *watchStream) close() {
	ws.hub.Close()
	for _, w := range ws.watchers {
		w.release()
	}
}

// An inbox passes a client's requests to the handler, and interrupts its poll for each.
type inbox struct {
	client   pb.Watch_WatchServer
	requests chan watchRequest
	arrived  context.CancelFunc
}

// expect returns a context that ends when the next request has come.
func (in *inbox) expect() (waiting context.Context) {
	waiting, in.arrived = context.WithCancel(in.client.Context())
	return waiting
}

// receive runs until the stream ends. Watches go on after the client has closed its side.
func (in *inbox) receive() {
	for ctx := in.client.Context(); ctx.Err() == nil; {
		req, err := in.client.Recv()
		if errors.Is(err, io.EOF) {
			return
		}
		in.arrived()
		select {
		case in.requests <- watchRequest{req, err, in.expect()}:
		case <-ctx.Done():
		}
		if err != nil {
			return
		}
	}
}

// deliverUntil sends events and progress until waiting ends. It polls at least once, so that a
// run of requests cannot hold them back.
func (ws *watchStream) deliverUntil(waiting context.Context) (err error) {
	for more := true; more && err == nil; more = waiting.Err() == nil {
		if !time.Now().Before(ws.notifyAt) {
			err = ws.notify()
		}
		polling, cancel := context.WithDeadline(waiting, ws.notifyAt)
		for more := true; more && err == nil; more = polling.Err() == nil {
			err = ws.deliver(ws.hub.Poll(polling, pollBytes))
		}
		cancel()
	}
	return err
}

// handle passes over a request of an unknown kind, as etcd does.
func (ws *watchStream) handle(req *pb.WatchRequest) error {
	switch {
	case req.GetCreateRequest() != nil:
		return ws.create(req.GetCreateRequest())
	case req.GetCancelRequest() != nil:
		if w := ws.watchers[req.GetCancelRequest().WatchId]; w != nil {
			return ws.end(w, 0)
		}
	case req.GetProgressRequest() != nil:
		return ws.requestProgress()
	}
	return nil
}

// create answers before the next request is looked at, so creations are answered in order.
func (ws *watchStream) create(req *pb.WatchCreateRequest) error {
	h, err := ws.head()
	if err != nil {
		return err
	}
	resp := &pb.WatchResponse{Header: ws.header(h.revision), Created: true}
	w, err := ws.add(req, h.revision)
	if err != nil {
		resp.WatchId, resp.Canceled, resp.CancelReason = noWatch, true, err.Error()
		return ws.client.Send(resp)
	}
	resp.WatchId = w.id
	if err := ws.client.Send(resp); err != nil {
		return err
	}
	// The hub would serve a watch from before a compaction that happens to have dropped nothing.
	watchable := uint64(0)
	for _, p := range w.spec.Partitions(h.owners.Map) {
		watchable = max(watchable, h.partitions[p].watchable)
	}
	if w.start < watchable {
		return ws.end(w, watchable)
	}
	return nil
}

// add starts a watcher, or returns the reason for refusing it.
func (ws *watchStream) add(req *pb.WatchCreateRequest, latest uint64) (*watcher, error) {
	w := &watcher{id: req.WatchId, start: latest + 1, fragments: req.Fragment, notify: req.ProgressNotify, quiet: true}
	for _, filter := range req.Filters {
		w.noPuts = w.noPuts || filter == pb.WatchCreateRequest_NOPUT
		w.noDeletes = w.noDeletes || filter == pb.WatchCreateRequest_NODELETE
	}
	if req.StartRevision > 0 {
		w.start = uint64(req.StartRevision)
	}
	key := req.Key
	if len(key) == 0 {
		key = []byte{0} // the lowest that there can be
	}
	changes, keys := storecmd.Command{Kind: storecmd.Changes, Previous: req.PrevKv}, rangeOf(key, req.RangeEnd)
	switch {
	case req.StartRevision < 0:
		return nil, rpctypes.ErrCompacted
	case keys == nil:
		changes.Key = string(key)
	case keys.To != "" && keys.To <= keys.From:
		return nil, errEmptyRange
	default:
		changes.From, changes.To, changes.ToExcluded = keys.From, keys.To, keys.ToExcluded
	}
	layout, err := ws.Layout(ws)
	if err == nil {
		w.spec, err = watch.SpecOf(layout, changes)
	}
	switch {
	case err != nil:
		return nil, err
	case w.id == 0:
		for ws.watchers[ws.nextID] != nil {
			ws.nextID++
		}
		w.id = ws.nextID
		ws.nextID++
	case ws.watchers[w.id] != nil:
		return nil, errDuplicateID
	}
	w.spec.From.Revision = w.start
	if err := ws.hub.Add(uint64(w.id), w.spec); err != nil {
		return nil, err
	}
	ws.watchers[w.id] = w
	return w, nil
}

// end cancels a watcher. compacted, unless it is zero, is where history starts.
func (ws *watchStream) end(w *watcher, compacted uint64) error {
	ws.hub.Remove(uint64(w.id))
	delete(ws.watchers, w.id)
	w.release()
	resp := &pb.WatchResponse{Header: ws.header(max(ws.shown, ws.s.heads.recent())), WatchId: w.id, Canceled: true, CompactRevision: int64(compacted)}
	return ws.client.Send(resp)
}
