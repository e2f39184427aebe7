package client_test

import (
	"context"
	"net"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/replica"
)

// An echo is a service that answers each command with itself, and only by datagram.
type echo struct {
	replica.API
	send func([]replica.Reply)
}

func (*echo) OpenSession(context.Context, string) (replica.Session, error) {
	return replica.Session{Expires: 1}, nil
}

func (e *echo) Submit(r replica.Request, _ replica.Stage) (replica.Pending, error) {
	e.send([]replica.Reply{{To: r.ReplyTo, Results: r.Commands}})
	return e, nil
}

func (*echo) Wait(context.Context) ([]replica.Results, error) { return nil, nil }

func (*echo) Fetch(ctx context.Context, _ string, _ int, _ replica.Session, _ uint64) (replica.Results, error) {
	<-ctx.Done()
	return nil, client.ErrInvalid
}

func TestSealedReplies(t *testing.T) {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	defer socket.Close()
	g, service := servertest.NewGroups(), new(echo)
	g.Cluster.Services = []topology.Service{{Name: "echo", Partitions: make([]topology.Partition, 1)}}
	cfg, ready := g.Config(), make(chan struct{})
	cfg.UDP = server.UDP{Conn: socket, Sealed: true}
	cfg.Roles = func() (server.Roles, error) {
		<-ready
		return server.Roles{Replicas: service}, nil
	}
	s, addr := servertest.Start(t, cfg)
	service.send = s.SendReplies
	close(ready)

	c := open(t, client.WithUDP(client.Config{Addrs: []string{addr}, Reply: client.ReplyUDP}, true, nil))
	for _, text := range []string{"one", "two", ""} {
		is(t, [][]byte{[]byte(text)})(c.Service("echo").Apply(t.Context(), []byte(text)))
	}
}
