package compare

import (
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"

	"github.com/mrpd/mrpd/conformance/rig"
)

// watches is a side's one stream of watches. The goroutine that receives ends with the test.
type watches struct {
	stream   pb.Watch_WatchClient
	received chan *pb.WatchResponse // closed once err is set
	err      error

	created map[int64]*pb.WatchCreateRequest // by id, for reports
	// sent is what each watch has been sent, with a response for each revision of each of the
	// store's. So a revision that came in two responses shows.
	sent map[int64][]*pb.WatchResponse
	// dropped has the watches that compaction has ended.
	dropped map[int64]bool
}

func (w *watches) openWatches(t *testing.T, conn *grpc.ClientConn) {
	stream, err := pb.NewWatchClient(conn).Watch(t.Context())
	rig.Must(t, err)
	*w = watches{
		stream: stream, received: make(chan *pb.WatchResponse, 1<<16),
		created: map[int64]*pb.WatchCreateRequest{}, sent: map[int64][]*pb.WatchResponse{}, dropped: map[int64]bool{},
	}
	go func() {
		defer close(w.received)
		for {
			resp, err := stream.Recv()
			if w.err = err; err != nil {
				return
			}
			select {
			case w.received <- resp:
			case <-t.Context().Done():
			}
		}
	}()
}

// watch creates a watch, and returns the answer to that.
func (s *side) watch(t *testing.T, shared *pb.WatchCreateRequest) *pb.WatchResponse {
	req := s.own(shared).(*pb.WatchCreateRequest)
	rig.Must(t, s.stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: req}}))
	resp := s.await(t, nil, (*pb.WatchResponse).GetCreated)
	s.created[resp.WatchId] = shared
	return resp
}

func (s *side) cancel(t *testing.T, id int64) {
	s.sendCancel(t, id)
	s.await(t, nil, func(resp *pb.WatchResponse) bool { return resp.Canceled && resp.WatchId == id })
}

func (s *side) sendCancel(t *testing.T, id int64) {
	rig.Must(t, s.stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CancelRequest{CancelRequest: &pb.WatchCancelRequest{WatchId: id}}}))
}

// awaitCompacted waits for the first response to a watch from before a compaction. It then
// cancels the watch, as etcd's client does. Only etcd answers that, so the answer is passed over.
func (s *side) awaitCompacted(t *testing.T, id int64) {
	s.await(t, nil, func(resp *pb.WatchResponse) bool { return resp.WatchId == id })
	s.dropped[id] = true
	s.sendCancel(t, id)
}

// catchUp waits until the store says that every watch is up to date, and takes what they were sent.
func (s *side) catchUp(t *testing.T) map[int64][]*pb.WatchResponse {
	ask := func() {
		rig.Must(t, s.stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: new(pb.WatchProgressRequest)}}))
	}
	ask()
	s.await(t, ask, func(resp *pb.WatchResponse) bool {
		return resp.WatchId == -1 && resp.Header.Revision == int64(len(s.revisions))-1
	})
	sent := s.sent
	s.sent = map[int64][]*pb.WatchResponse{}
	return sent
}

// await files responses, up to the one that is wanted. It calls again, unless that is nil,
// while none comes: etcd ignores a request for progress while a watch is behind.
func (s *side) await(t *testing.T, again func(), wanted func(*pb.WatchResponse) bool) *pb.WatchResponse {
	t.Helper()
	for deadline := time.After(rig.Patience); ; {
		select {
		case resp, open := <-s.received:
			if !open {
				t.Fatalf("the stream of watches has ended: %v", s.err)
			}
			s.share(resp)
			s.file(resp)
			if wanted(resp) {
				return resp
			}
		case <-time.After(20 * time.Millisecond):
			if again != nil {
				again()
			}
		case <-deadline:
			t.Fatal("the stream of watches does not answer")
		}
	}
}

// file leaves out headers, which tell how far the store was when it sent the response.
func (w *watches) file(resp *pb.WatchResponse) {
	id := resp.WatchId
	if resp.Canceled && !resp.Created && !w.dropped[id] {
		w.sent[id] = append(w.sent[id], &pb.WatchResponse{Canceled: true, CancelReason: resp.CancelReason, CompactRevision: resp.CompactRevision})
	}
	for i, event := range resp.Events {
		if i == 0 || event.Kv.ModRevision != resp.Events[i-1].Kv.ModRevision {
			w.sent[id] = append(w.sent[id], new(pb.WatchResponse))
		}
		last := w.sent[id][len(w.sent[id])-1]
		last.Events = append(last.Events, event)
	}
}
