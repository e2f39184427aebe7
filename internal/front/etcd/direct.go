package etcd

import (
	"context"
	"io"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
)

// A directClient is the connection that the JSON gateway calls through. It runs the handlers in
// this process, behind the same interceptors as gRPC's calls, and encodes nothing.
type directClient struct{ s *Server }

// arrive turns a caller's context into a handler's, and counts the call until that ends.
func (d directClient) arrive(ctx context.Context, name string) (context.Context, *method, error) {
	md, _ := metadata.FromOutgoingContext(ctx)
	m := d.s.methods[name] // the gateway knows no others
	return metadata.NewIncomingContext(ctx, md), m, d.s.enter(ctx, m)
}

func (d directClient) Invoke(ctx context.Context, name string, req, resp any, _ ...grpc.CallOption) error {
	ctx, m, err := d.arrive(ctx, name)
	if err != nil {
		return err
	}
	answer, err := m.unary(m.service, ctx, func(to any) error { return copyMessage(to, req) }, d.s.interceptCall)
	if err != nil {
		return err
	}
	return copyMessage(resp, answer)
}

func copyMessage(to, from any) error {
	proto.Merge(to.(proto.Message), from.(proto.Message))
	return nil
}

// NewStream runs the handler on a goroutine, which ends with ctx.
func (d directClient) NewStream(ctx context.Context, _ *grpc.StreamDesc, name string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	ctx, m, err := d.arrive(ctx, name)
	if err != nil {
		return nil, err
	}
	requests, responses := newPipe(), newPipe()
	go func() {
		err := d.s.interceptStream(m.service, directStream{ctx, requests, responses}, &grpc.StreamServerInfo{FullMethod: name}, m.stream)
		if err == nil {
			err = io.EOF
		}
		responses.close(err)
		requests.close(io.EOF)
	}()
	return directStream{ctx, responses, requests}, nil
}

// A pipe carries one direction of a stream.
type pipe struct {
	messages chan any
	closed   chan struct{}
	once     sync.Once
	err      error // set before closed is
}

func newPipe() *pipe { return &pipe{messages: make(chan any), closed: make(chan struct{})} }

func (p *pipe) close(err error) {
	p.once.Do(func() {
		p.err = err
		close(p.closed)
	})
}

// A directStream is either end of a stream. It carries no headers or trailers.
type directStream struct {
	ctx     context.Context
	in, out *pipe
}

// SendMsg drops a request to a handler that has ended. RecvMsg tells the caller why it has.
func (s directStream) SendMsg(m any) error {
	select {
	case s.out.messages <- m:
	case <-s.out.closed:
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
	return nil
}

func (s directStream) RecvMsg(to any) error {
	select {
	case m := <-s.in.messages:
		return copyMessage(to, m)
	case <-s.in.closed:
		return s.in.err
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

func (s directStream) CloseSend() error {
	s.out.close(io.EOF)
	return nil
}

func (s directStream) Context() context.Context   { return s.ctx }
func (directStream) Header() (metadata.MD, error) { return nil, nil }
func (directStream) Trailer() metadata.MD         { return nil }
func (directStream) SetHeader(metadata.MD) error  { return nil }
func (directStream) SendHeader(metadata.MD) error { return nil }
func (directStream) SetTrailer(metadata.MD)       {}
