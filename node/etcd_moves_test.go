package node

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// countThroughEtcd adds to keys of its own until ctx ends, and sends each call to the next node. So
// a stale read, a write that is lost or runs twice, and a header that goes back all show at once.
func (r *rig) countThroughEtcd(ctx context.Context, nodes []pb.KVClient, writer int, writes *atomic.Int64) error {
	var counts, revisions [26]int64
	var latest int64
	for n := 0; ctx.Err() == nil; n++ {
		i := n % len(counts)
		key := fmt.Sprintf("%c%d", 'a'+i, writer)
		read, err := nodes[n%len(nodes)].Range(r.ctx, &pb.RangeRequest{Key: []byte(key), RangeEnd: []byte(key + "!")[:n%2*(len(key)+1)]})
		switch {
		case err != nil:
			return fmt.Errorf("read %s: %w", key, err)
		case read.Header.Revision < latest:
			return fmt.Errorf("a read has revision %d, after %d", read.Header.Revision, latest)
		case counts[i] > 0 && (len(read.Kvs) != 1 || read.Kvs[0].ModRevision != revisions[i] || read.Kvs[0].Version != counts[i]):
			return fmt.Errorf("%s is %v after write %d, at revision %d", key, read.Kvs, counts[i], revisions[i])
		}
		txn := putIf(key, revisions[i], counts[i]+1)
		if writer%2 == 1 { // most often in another partition
			txn.Compare = append(txn.Compare, putIf(fmt.Sprintf("%c-absent", 'z'-i), 0, 0).Compare...)
		}
		wrote, err := nodes[(n+1)%len(nodes)].Txn(r.ctx, txn)
		if err != nil || !wrote.Succeeded || wrote.Header.Revision <= read.Header.Revision {
			return fmt.Errorf("a write of %s after a read at %d got %v: %w", key, read.Header.Revision, wrote, err)
		}
		counts[i], revisions[i], latest = counts[i]+1, wrote.Header.Revision, wrote.Header.Revision
		writes.Add(1)
	}
	return nil
}

// followCounts checks the events of countThroughEtcd, and progress among them, until key "end" is put.
func followCounts(watches pb.Watch_WatchClient) (events int64, _ error) {
	progress := &pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: &pb.WatchProgressRequest{}}}
	counts, through := map[string]int64{}, int64(0)
	for {
		resp, err := watches.Recv()
		if err != nil || resp.Canceled {
			return events, fmt.Errorf("the watch got %v: %w", resp, err)
		}
		for _, e := range resp.Events {
			key := string(e.Kv.Key)
			if key == "end" {
				return events, nil
			}
			if counts[key]++; e.Kv.ModRevision <= through || string(e.Kv.Value) != strconv.FormatInt(counts[key], 10) {
				return events, fmt.Errorf("event %d of %s is %v, after revision %d", counts[key], key, e.Kv, through)
			}
			through, events = e.Kv.ModRevision, events+1
		}
		switch isProgress := resp.WatchId == -1; {
		case isProgress && resp.Header.Revision < through:
			return events, fmt.Errorf("progress is at %d, after %d", resp.Header.Revision, through)
		case isProgress:
			through = resp.Header.Revision
		default:
			if err := watches.Send(progress); err != nil {
				return events, err
			}
		}
	}
}

func TestEtcdsClientsNoticeNothingWhileKeysMove(t *testing.T) {
	t.Parallel()
	const a, b, c = "11, replicas: [1, 2]", "12, replicas: [2]", "13, replicas: [1]" // node 3 has no replica
	r := startEtcdRig(t, storeOf("hash", a, b))
	var nodes []pb.KVClient
	var writes atomic.Int64
	var writers, watchers errgroup.Group
	for _, id := range r.ids {
		conn := r.dialEtcd(r.nodes[id], nil)
		nodes = append(nodes, pb.NewKVClient(conn))
		watches, err := pb.NewWatchClient(conn).Watch(r.ctx)
		r.must(err)
		r.must(watches.Send(watchFrom(1)))
		watchers.Go(func() error {
			events, err := followCounts(watches)
			if err == nil && events != writes.Load() {
				err = fmt.Errorf("node %d gave %d events of %d writes", id, events, writes.Load())
			}
			return err
		})
	}
	ctx, stop := context.WithCancel(r.ctx)
	defer stop()
	for writer := range 4 {
		writers.Go(func() error {
			defer stop()
			return r.countThroughEtcd(ctx, nodes, writer, &writes)
		})
	}
	awaitWrites := func() {
		enough := writes.Load() + 200
		r.await("more writes", func() bool { return writes.Load() >= enough || ctx.Err() != nil })
	}
	awaitWrites()
	r.must(r.apply(nil, strictly(storeOf("hash", a, b, c))))
	awaitWrites()
	r.must(r.apply([]topology.RingID{11}, strictly(storeOf("hash", b, c))))
	awaitWrites()
	stop()
	r.must(writers.Wait())
	_, err := nodes[0].Put(r.ctx, &pb.PutRequest{Key: []byte("end")})
	r.must(err)
	r.must(watchers.Wait())
}
