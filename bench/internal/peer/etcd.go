package peer

import (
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
func (p *Peers) Etcd(ctx context.Context) (_ system.Peer[load.Store], err error) {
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

func (c etcdCluster) dial(addr string) (*etcd.Client, error) {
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
			client, err := c.dial(c.clientAddr(i))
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

func (c etcdCluster) Connect(ctx context.Context, connections int) (load.Store, error) {
	addr, err := c.leader(ctx)
	if err != nil {
		return nil, err
	}
	store := make(etcdStore, connections)
	for i := range store {
		if store[i], err = c.dial(addr); err != nil {
			return nil, err
		}
		c.hangUps = append(c.hangUps, func() { _ = store[i].Close() })
	}
	return store, nil
}

type etcdStore []*etcd.Client

func (s etcdStore) Put(ctx context.Context, caller int, key string, value []byte) error {
	_, err := s[caller%len(s)].Put(ctx, key, string(value))
	return err
}

func (s etcdStore) Get(ctx context.Context, caller int, key string) ([]byte, error) {
	r, err := s[caller%len(s)].Get(ctx, key)
	if err != nil {
		return nil, err
	}
	if len(r.Kvs) == 0 {
		return nil, fmt.Errorf("key %s is absent", key)
	}
	return r.Kvs[0].Value, nil
}

func (s etcdStore) Scan(ctx context.Context, caller int, from, to string, limit int, visit func(string, []byte)) error {
	// etcd leaves the end out, and takes a lone zero byte for no end.
	r, err := s[caller%len(s)].Get(ctx, from, etcd.WithRange(to+"\x00"), etcd.WithLimit(int64(limit)))
	if err != nil {
		return err
	}
	for _, kv := range r.Kvs {
		visit(string(kv.Key), kv.Value)
	}
	return nil
}
