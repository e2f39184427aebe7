package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/resolve"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	// maxCertificateProblems bounds the lines of a status. The metrics list every one.
	maxCertificateProblems = 10
	// certificateTimeout bounds one look at another's certificate.
	certificateTimeout = 10 * time.Second
)

// certificates returns the expiries of all that the node can see, the soonest first.
func (n *Node) certificates() []pki.Expiry {
	all := registry.OwnCertificates(n.cfg.ZooKeeperAccess)
	if shown := n.zooKeeperCertificates.Load(); shown != nil {
		all = append(all, *shown...)
	}
	if n.tls != nil {
		all = slices.Concat(all, n.tls.Expiries(), n.tls.Clients())
		for id := range n.peerAddrs() {
			if expiry, seen := n.tls.OfNode(uint32(id)); seen {
				all = append(all, expiry)
			}
		}
	}
	slices.SortFunc(all, func(a, b pki.Expiry) int {
		return cmp.Or(a.End.Compare(b.End), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name))
	})
	return all
}

// peerAddrs returns where the cluster's other nodes take peers.
func (n *Node) peerAddrs() map[topology.NodeID]string {
	if m := n.member.Load(); m != nil {
		return m.peersIn(m.record.Load())
	}
	return nil
}

// certificateProblems names the certificates that are due for renewal.
func (n *Node) certificateProblems() (problems []string) {
	now := time.Now()
	for _, e := range n.certificates() {
		if e.IsDue(now) {
			problems = append(problems, e.Describe(now))
		}
	}
	if more := len(problems) - maxCertificateProblems; more > 0 {
		problems = append(problems[:maxCertificateProblems], fmt.Sprintf("%d more certificates are due for renewal", more))
	}
	return problems
}

// watchCertificates logs each certificate when it falls due and when it expires, and keeps
// what the node knows of others' fresh. It is a goroutine of the node's, and ends with it.
func (n *Node) watchCertificates() {
	logged := map[string]bool{}
	servers := registry.ServerCertificates{Spec: n.cfg.ZooKeeper, Access: n.cfg.ZooKeeperAccess}
	// It looks often at first, while its peers appear, and when a certificate is near its end.
	for longest := time.Second; n.ctx.Err() == nil; longest = min(2*longest, time.Minute) {
		n.zooKeeperCertificates.Store(new(servers.Refresh(n.ctx)))
		n.lookAtDuePeers()
		now, pause, due := time.Now(), longest, map[string]bool{}
		for _, e := range n.certificates() {
			pause = min(pause, max(e.End.Sub(now).Abs()/10, time.Second))
			if !e.IsDue(now) {
				continue
			}
			text, level := e.Describe(now), slog.LevelWarn
			if now.After(e.End) {
				level = slog.LevelError
			}
			if !logged[text] {
				n.log.Log(n.ctx, level, "a certificate needs renewing", "problem", text)
			}
			due[text] = true
		}
		logged = due
		_ = base.Sleep(n.ctx, pause)
	}
}

// lookAtDuePeers shakes hands with each node whose certificate was due. Connections
// outlast a renewal, so nothing else would show that it has been replaced.
func (n *Node) lookAtDuePeers() {
	if n.tls == nil {
		return
	}
	for id, addr := range n.peerAddrs() {
		if expiry, seen := n.tls.OfNode(uint32(id)); !seen || !expiry.IsDue(time.Now()) {
			continue
		}
		ctx, cancel := context.WithTimeout(n.ctx, certificateTimeout)
		if socket, err := resolve.Dial(ctx, addr); err == nil {
			secured := tls.Client(socket, n.tls.Client())
			if secured.HandshakeContext(ctx) == nil {
				n.tls.Saw(ctx, secured.ConnectionState())
			}
			_ = socket.Close()
		}
		cancel()
	}
}
