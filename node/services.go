package node

import (
	"path/filepath"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/dlog"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// replicasName is the folder, inside a node's, that holds its replicas' folders.
const replicasName = "replicas"

func (cfg *Config) checkServices() error {
	for _, name := range [...]string{topology.LogService, topology.StoreService} {
		if _, ok := cfg.Services[name]; ok {
			return invalid("service %q is built in; give yours another name", name)
		}
	}
	return nil
}

func (m *member) openReplicas() (*replica.Host, error) {
	n := m.node
	return replica.Open(replica.Config{
		Self: n.id, ClusterID: m.record.Load().ClusterID, Rings: m.host, Transport: m.transport, Dir: filepath.Join(n.folder.Dir(), replicasName),
		Factory: n.factory, Effect: effect, Tuning: n.bounds.replicas(m.host.Cluster(), n.id), Logger: n.log,
	})
}

func (n *Node) factory(s *topology.Service) services.Factory {
	switch s.Name {
	case topology.StoreService:
		return mrpstore.New(mrpstore.Options{Quota: s.StartingQuota()})
	case topology.LogService:
		here := int64(replicasOn(s, n.id)) // they share the node's cache
		return dlog.New(dlog.Options{Sync: s.SyncSegments, Cache: (n.bounds.logCache(s) + here - 1) / here})
	}
	return n.cfg.Services[s.Name]
}

// replicaProblems returns what the node's replicas wait for, and their alarms.
func (m *member) replicaProblems() (problems []string) {
	for _, s := range m.replicas.Status() {
		if s.Problem != "" {
			problems = append(problems, s.Problem)
		}
		problems = append(problems, s.Alarms...)
	}
	return problems
}
