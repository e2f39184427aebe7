package etcd

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/proto"

	"github.com/mrpd/mrpd/internal/base/fault"
)

const (
	changeMembers = "edit the cluster file, and run `mrpd cluster apply`"
	compareHashes = "replicas compare their states by themselves, and `mrpd status` reports a difference"
	useRoles      = "clients' certificates carry their roles; see `mrpd certs --help`"
)

// otherWays says what to do in place of each method that is not served, apart from Auth's.
var otherWays = map[string]string{
	"RangeStream":   "use Range",
	"MemberAdd":     changeMembers,
	"MemberRemove":  changeMembers,
	"MemberUpdate":  changeMembers,
	"MemberPromote": changeMembers,
	"Snapshot":      "use `mrpd backup`",
	"Defragment":    "the store is in memory, and has nothing to defragment",
	"Hash":          compareHashes,
	"HashKV":        compareHashes,
	"MoveLeader":    "each ring has a coordinator of its own, and a node that stops hands its rings over",
	"Downgrade":     "a cluster's feature level cannot be lowered",
}

// A method is one of etcd's API.
type method struct {
	name     string
	otherWay string // empty if it is served
	service  any
	unary    grpc.MethodHandler // one of these two is set
	stream   grpc.StreamHandler
	answered [codes.Unauthenticated + 1]atomic.Uint64 // by code
}

func (s *Server) register(services map[*grpc.ServiceDesc]any) {
	s.methods = map[string]*method{}
	for desc, service := range services {
		s.grpc.RegisterService(desc, service)
		add := func(m *method) {
			m.service, m.otherWay = service, otherWays[m.name]
			if desc.ServiceName == "etcdserverpb.Auth" {
				m.otherWay = useRoles
			}
			s.methods["/"+desc.ServiceName+"/"+m.name] = m
		}
		for _, m := range desc.Methods {
			add(&method{name: m.MethodName, unary: m.Handler})
		}
		for _, m := range desc.Streams {
			add(&method{name: m.StreamName, stream: m.Handler})
		}
	}
}

func (m *method) appendAnswered(all []Answered) []Answered {
	for code := range m.answered {
		if n := m.answered[code].Load(); n > 0 {
			all = append(all, Answered{m.name, codes.Code(code).String(), n})
		}
	}
	return all
}

func unknownService(_ any, stream grpc.ServerStream) error {
	name, _ := grpc.MethodFromServerStream(stream)
	return status.Errorf(codes.Unimplemented, "mrpd does not serve %.100q; for locks and elections use a client's own, or `mrpd store lock`", name)
}

// tap counts a gRPC call from its headers on, before it has a goroutine or a message.
func (s *Server) tap(ctx context.Context, info *tap.Info) (context.Context, error) {
	return ctx, s.enter(ctx, s.methods[info.FullMethodName])
}

// enter counts a call until ctx ends, or refuses it. m may be nil.
func (s *Server) enter(ctx context.Context, m *method) error {
	if s.calls.Add(1) > int64(s.cfg.Limits.Calls) {
		s.calls.Add(-1)
		s.cfg.Front.Warn("refusing a call: too many are under way", "limit", s.cfg.Limits.Calls)
		if m != nil {
			m.answered[codes.ResourceExhausted].Add(1)
		}
		return rpctypes.ErrGRPCRequestTooManyRequests
	}
	context.AfterFunc(ctx, func() { s.calls.Add(-1) })
	return nil
}

func connOf(ctx context.Context) *conn {
	p, _ := peer.FromContext(ctx)
	return p.Addr.(clientAddr).conn
}

// guard runs a method's handler, and returns its error as etcd's.
func (s *Server) guard(m *method, handle func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			s.cfg.Front.Warn("a request handler panicked", "method", m.name, "panic", fmt.Sprint(p), "stack", string(debug.Stack()))
			err = status.Errorf(codes.Internal, "internal error in %s; see the node's log", m.name)
		}
		m.answered[status.Code(err)].Add(1)
	}()
	if m.otherWay != "" {
		return status.Errorf(codes.Unimplemented, "mrpd does not serve %s: %s", m.name, m.otherWay)
	}
	return s.translate(m, handle())
}

func (s *Server) interceptCall(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (resp any, _ error) {
	c, size := connOf(ctx), proto.Size(req.(proto.Message))
	c.received(size)
	err := s.guard(s.methods[info.FullMethod], func() error {
		k, err := s.begin(ctx, size)
		if err != nil {
			return err
		}
		defer k.End()
		if size > min(maxRequest, k.Cluster.Limits.Message) {
			return rpctypes.ErrGRPCRequestTooLarge
		}
		resp, err = handle(k, req)
		return err
	})
	if err != nil {
		return nil, err
	}
	c.sending(proto.Size(resp.(proto.Message)))
	return resp, nil
}

func (s *Server) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	m := s.methods[info.FullMethod]
	if m == nil {
		return handle(service, stream)
	}
	return s.guard(m, func() error {
		ctx, end := context.WithCancelCause(stream.Context())
		defer end(nil)
		if err := s.checkStream(ctx); err != nil {
			return err
		}
		go s.attend(ctx, end)
		err := handle(service, &countedStream{stream, ctx, connOf(ctx)})
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return err
	})
}

// A countedStream tells its conn of each message, and has the context that attend ends.
type countedStream struct {
	grpc.ServerStream
	ctx  context.Context
	conn *conn
}

func (s *countedStream) Context() context.Context { return s.ctx }

func (s *countedStream) RecvMsg(m any) error {
	err := s.ServerStream.RecvMsg(m)
	s.conn.received(proto.Size(m.(proto.Message)))
	return err
}

func (s *countedStream) SendMsg(m any) error {
	s.conn.sending(proto.Size(m.(proto.Message)))
	s.conn.received(0) // the client answers data with updates of its windows
	return s.ServerStream.SendMsg(m)
}

func invalid(format string, args ...any) error { return fault.New(fault.ErrInvalid, format, args...) }
