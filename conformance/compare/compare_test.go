// Package compare sends the same seeded random calls to a real etcd and to mrpd, and requires
// the same answers, events and errors.
//
// mrpd's revisions have gaps, so calls and answers name a revision by its rank: 1 for the empty
// store's, and 1 more for each change. etcd's revisions are their own ranks.
package compare

import (
	"context"
	"flag"
	"fmt"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"

	"github.com/mrpd/mrpd/conformance/rig"
)

var (
	first = flag.Uint64("first", 1, "the first seed")
	seeds = flag.Uint64("seeds", 1, "how many seeds to run")
	calls = flag.Int("calls", 500, "how many calls each seed makes")
)

func TestSameAsEtcd(t *testing.T) {
	for seed := *first; seed < *first+*seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			r := newRun(t, seed, dial(t, []string{rig.Etcd(t)}), dial(t, rig.Store(t)))
			err := r.steps(*calls)
			if err == nil {
				err = r.expire()
			}
			if err != nil {
				t.Fatalf("%v\nreplay: go -C conformance test ./compare -run TestSameAsEtcd -v -first %d -calls %d", err, seed, *calls)
			}
			t.Logf("%d revisions, %d events; answers: %v", r.latest, r.events, r.answers)
		})
	}
}

// TestAPlantedDifferenceIsFound compares etcd with an etcd whose answers are tampered with.
func TestAPlantedDifferenceIsFound(t *testing.T) {
	for _, plant := range []struct {
		name, report string
		tamper       func(reply any, err error) error
	}{
		{"answer", "Range", func(reply any, err error) error {
			if r, ok := reply.(*pb.RangeResponse); ok {
				r.More = false
			}
			return err
		}},
		{"revision", "Range", func(reply any, err error) error {
			if r, ok := reply.(*pb.RangeResponse); ok && len(r.Kvs) > 0 {
				r.Kvs[0].CreateRevision = r.Kvs[0].ModRevision
			}
			return err
		}},
		{"error", "lease not found", func(_ any, err error) error {
			if err != nil && err.Error() == rpctypes.ErrGRPCLeaseNotFound.Error() {
				return rpctypes.ErrGRPCKeyNotFound
			}
			return err
		}},
		{"event", "watch", func(reply any, err error) error {
			if r, ok := reply.(*pb.WatchResponse); ok && len(r.Events) > 1 {
				r.Events = r.Events[1:]
			}
			return err
		}},
	} {
		t.Run(plant.name, func(t *testing.T) {
			t.Parallel()
			tampered := dial(t, []string{rig.Etcd(t)}, tamperWith(plant.tamper)...)
			err := newRun(t, 1, dial(t, []string{rig.Etcd(t)}), tampered).steps(1000)
			if err == nil || !strings.Contains(err.Error(), plant.report) || !strings.Contains(err.Error(), differ) {
				t.Errorf("got %v, want a difference that names %q", err, plant.report)
			}
		})
	}
}

func tamperWith(tamper func(reply any, err error) error) []grpc.DialOption {
	return []grpc.DialOption{
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, req, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			return tamper(reply, invoke(ctx, method, req, reply, cc, opts...))
		}),
		grpc.WithStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, cc *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
			stream, err := open(ctx, desc, cc, method, opts...)
			return tamperedStream{stream, tamper}, err
		}),
	}
}

type tamperedStream struct {
	grpc.ClientStream
	tamper func(reply any, err error) error
}

func (s tamperedStream) RecvMsg(reply any) error {
	return s.tamper(reply, s.ClientStream.RecvMsg(reply))
}
