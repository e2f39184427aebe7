package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/system"
)

type etcdCluster struct{ *servers }

// Etcd implements system.Peers.
func (p *Peers) Etcd(ctx context.Context, logDir string) (_ system.Peer[load.FullStore], err error) {
	s, err := p.prepare(ctx, "etcd", "go.etcd.io/etcd/server/v3")
	if err != nil {
		return nil, err
	}
	defer system.Abandon(s, &err)
	var initial []string
	for i := range members {
		initial = append(initial, fmt.Sprintf("m%d=http://%s", i, s.peerAddr(i)))
	}
	for i := range members {
		name, clients, peers := fmt.Sprint("m", i), "http://"+s.clientAddr(i), "http://"+s.peerAddr(i)
		err := s.start("--name", name, "--data-dir", filepath.Join(s.dir, name),
			"--wal-dir", filepath.Join(cmp.Or(logDir, s.dir), filepath.Base(s.dir)+"-log-"+name),
			"--listen-client-urls", clients, "--advertise-client-urls", clients,
			// With HTTP on a port of its own, gRPC is served without a multiplexer.
			"--listen-client-http-urls", "http://"+s.ports.Addr(2*members+i),
			"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers,
			"--initial-cluster", strings.Join(initial, ","),
			"--quota-backend-bytes", fmt.Sprint(int64(8)<<30), "--log-level", "error")
		if err != nil {
			return nil, err
		}
	}
	return etcdCluster{s}, nil
}

func dialEtcd(addr string) (*etcd.Client, error) {
	return etcd.New(etcd.Config{Endpoints: []string{addr}, Logger: zap.NewNop()})
}

// leader returns the address of the member that says it leads.
func (c etcdCluster) leader(ctx context.Context) (addr string, err error) {
	err = c.await(ctx, func(ctx context.Context) error {
		addr = ""
		for i := range members {
			// gRPC would wait a second after a refused connection.
			if err := listening(c.clientAddr(i)); err != nil {
				return err
			}
			client, err := dialEtcd(c.clientAddr(i))
			if err != nil {
				return err
			}
			status, err := client.Status(ctx, c.clientAddr(i))
			if err := errors.Join(err, client.Close()); err != nil {
				return err
			}
			if status.Leader == status.Header.MemberId {
				addr = c.clientAddr(i)
			}
		}
		if addr == "" {
			return errors.New("etcd has no leader")
		}
		return nil
	})
	return addr, err
}

func (c etcdCluster) Connect(ctx context.Context, connections int) (load.FullStore, error) {
	addr, err := c.leader(ctx)
	if err != nil {
		return nil, err
	}
	ctx, hangUp := context.WithCancel(ctx)
	c.hangUps = append(c.hangUps, hangUp)
	return connectEtcd(ctx, addr, connections)
}

// EtcdClient implements system.Peers.
func (*Peers) EtcdClient(ctx context.Context, addr string, connections int) (load.FullStore, error) {
	return connectEtcd(ctx, addr, connections)
}

func connectEtcd(ctx context.Context, addr string, connections int) (_ load.FullStore, err error) {
	store := make(etcdStore, connections)
	for i := range store {
		if store[i], err = dialEtcd(addr); err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = store[i].Close() })
	}
	return store, nil
}
