// Package peer runs etcd and NATS JetStream, and drives them through their own Go
// clients. Their servers are tools of this module, and are not imported.
package peer

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/mrpd/mrpd/bench/internal/system"
	"github.com/mrpd/mrpd/test/harness"
)

const members = 3

// Peers implements system.Peers.
type Peers struct {
	lab   *system.Lab
	built map[string]harness.Binary
}

// New returns Peers that run in a Lab. It builds each server when it is first needed.
func New(lab *system.Lab) *Peers { return &Peers{lab, map[string]harness.Binary{}} }

// servers is the processes of one cluster.
type servers struct {
	binary    harness.Binary
	dir       string
	ports     *harness.Ports
	processes []*harness.Process
	hangUps   []func()
}

func (p *Peers) prepare(ctx context.Context, name, pkg string) (s *servers, err error) {
	if p.built[name] == "" {
		binary, err := p.lab.Tool(ctx, name, pkg)
		if err != nil {
			return nil, err
		}
		p.built[name] = binary
	}
	s = &servers{binary: p.built[name]}
	if s.dir, err = p.lab.Folder(); err != nil {
		return nil, err
	}
	s.ports, err = harness.ReservePorts()
	return s, err
}

func (s *servers) clientAddr(i int) string { return s.ports.Addr(i) }
func (s *servers) peerAddr(i int) string   { return s.ports.Addr(members + i) }

func (s *servers) start(args ...string) error {
	p, err := s.binary.Start(s.dir, args...)
	if err == nil {
		s.processes = append(s.processes, p)
	}
	return err
}

// await repeats try until it succeeds. Its error holds the servers' logs.
func (s *servers) await(ctx context.Context, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, system.StartTimeout)
	defer cancel()
	err := harness.Eventually(ctx, func() error { return try(ctx) })
	if err != nil {
		for _, p := range s.processes {
			err = fmt.Errorf("%w\n%s", err, p.Report())
		}
	}
	return err
}

func (s *servers) PIDs() (pids []int) {
	for _, p := range s.processes {
		pids = append(pids, p.PID())
	}
	return pids
}

func (s *servers) Close() error {
	for _, hangUp := range s.hangUps {
		hangUp()
	}
	defer s.ports.Release()
	return errors.Join(harness.Kill(s.processes...), system.Discard(s.dir))
}

func listening(addr string) error {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	return conn.Close()
}
