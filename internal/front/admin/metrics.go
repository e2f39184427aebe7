package admin

import (
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/etcd"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

const maxScrapes = 8 // at once

// metricsHandler serves a registry of the node's own, so that it meets neither
// another node's metrics nor those of a program that embeds it.
func metricsHandler(cfg Config) http.Handler {
	registry := prometheus.NewRegistry()
	prometheus.WrapRegistererWithPrefix("mrpd_", registry).MustRegister(
		collector{cfg}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		MaxRequestsInFlight: maxScrapes,
		ErrorHandling:       promhttp.ContinueOnError,
		ErrorLog:            slog.NewLogLogger(cfg.Logger.Handler(), slog.LevelWarn),
	})
}

// A collector makes every metric from the node's State when it is scraped.
type collector struct{ cfg Config }

// Describe sends nothing, since the metrics depend on the node's roles.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s, node := c.cfg.State(), scope{out: out}
	node.with("node", s.Node).with("cluster_id", s.ClusterID).with("version", s.Version).
		gauge("info", "Always 1; its labels name the node, its cluster and its build.", 1)
	node.flag("ready", "Whether the node is ready, as /readyz says.", c.cfg.Ready() == nil)
	node.gauge("problems", "Problems that the node reports.", float64(len(s.Problems)))
	node.gauge("feature_level", "The cluster's feature level, or 0 until the node has joined.", float64(s.Level))
	node.flag("change_under_way", "Whether a change of the cluster file has begun and not finished.", s.Target != nil)
	node.gauge("store_watches", "Watches that this node serves.", float64(s.Watches))
	for _, n := range s.Nodes {
		peer := node.with("peer", n.ID)
		peer.flag("peer_up", "Whether this node takes a node of the cluster to be running.", n.Alive)
		peer.with("version", n.Version).gauge("peer_max_level", "The highest feature level that a node's build serves, or 0 if unknown.", float64(n.MaxLevel))
	}
	for _, d := range s.Disks {
		disk := node.with("disk", d.Name)
		disk.counter("disk_syncs_total", "Times that the acceptors have waited for a disk.", d.Syncs)
		disk.flag("disk_full", "Whether a disk has too little room to take writes.", d.Full)
	}
	if s.Cluster != nil {
		collectTopology(node, s.Cluster)
		collectUsage(node, &s)
	}
	collectMoves(node, s.Moves)
	if s.KeepsLeases {
		node.gauge("store_leases", "Leases in the store. The replicas of the partition that keeps them report it.", float64(s.Leases))
	}
	if s.Etcd != nil {
		collectEtcd(node, s.Etcd)
	}
	collectCertificates(node, s.Certificates)
	for i := range s.Rings {
		collectRing(node.with("ring", s.Rings[i].ID), &s, &s.Rings[i])
	}
	for i := range s.Replicas {
		r := &s.Replicas[i]
		collectReplica(node.with("service", r.Service).with("partition", r.Partition), &s, r)
	}
}

// collectTopology names what the cluster should have, on this node or not. Alerts can then
// tell a ring or a partition whose nodes are all down from one that does not exist.
func collectTopology(node scope, cluster *topology.Cluster) {
	for _, r := range cluster.Rings {
		node.with("ring", r.ID).gauge("ring_info", "Always 1, for each ring of the cluster.", 1)
	}
	for _, service := range cluster.Services {
		for _, i := range service.IDs() {
			node.with("service", service.Name).with("partition", i).gauge("partition_info", "Always 1, for each partition of the cluster.", 1)
		}
	}
}

func collectEtcd(node scope, s *etcd.Stats) {
	node.gauge("etcd_connections", "Connections to the port for etcd's API.", float64(s.Conns))
	node.gauge("etcd_calls", "Calls and streams of etcd's API that are under way.", float64(s.Calls))
	for _, a := range s.Answered {
		node.with("method", a.Method).with("code", a.Code).counter("etcd_answered_total", "Calls and streams of etcd's API that have ended, by gRPC's code.", a.Calls)
	}
}

// collectCertificates gives, of those with the same kind and name, only the first to expire.
func collectCertificates(node scope, all []pki.Expiry) {
	given := map[string]bool{}
	for _, e := range all {
		m := node.with("kind", e.Kind).with("name", e.Name)
		if labels := strings.Join(m.values, " "); !given[labels] {
			given[labels] = true
			m.gauge("certificate_expiry_timestamp_seconds", "When a certificate expires, in Unix time.", float64(e.End.Unix()))
			m.flag("certificate_due", "Whether a certificate is due for renewal, or has expired.", e.IsDue(time.Now()))
		}
	}
}

func collectRing(m scope, s *State, r *ring.Status) {
	c := &r.Counters
	m.counter("ring_decided_instances_total", "Instances that this node has learned.", c.Instances)
	m.counter("ring_decided_messages_total", "Messages that this node has learned; in a service's ring, requests.", c.Messages)
	m.counter("ring_decided_bytes_total", "Bytes of log that this node has learned.", c.Bytes)
	m.counter("ring_coordinator_changes_total", "Times that this node has found a coordinator, the first included.", c.Coordinators)
	m.histogram("ring_decide_duration_seconds", "Time from proposal to decision of the batches that this node proposed.", &c.Latency)
	m.flag("ring_available", "Whether the ring can decide, as far as this node knows.", r.Problem == "")
	m.flag("ring_is_coordinator", "Whether this node coordinates the ring.", r.Coordinator == s.Node)
	m.flag("ring_lossy", "Whether the ring has gone on after a majority may have forgotten.", r.Lossy)
	m.gauge("ring_history", "Rises each time that the ring goes on after a majority may have forgotten.", float64(r.History))
	m.gauge("ring_log_bytes", "Size of the log that is kept.", float64(r.Bytes))
	m.gauge("ring_log_messages", "Messages that are kept.", float64(kept(r)))
	m.gauge("ring_subscribers", "Named subscribers.", float64(len(r.Subscribers)))
	collectSubscribers(m, r.Subscribers)
	for _, member := range r.Members {
		if member.ID == s.Node { // each member speaks for itself
			m.gauge("ring_lag_instances", "Instances by which this node trails the most advanced member.", float64(member.Lag))
			m.flag("ring_rebuilding", "Whether this acceptor is rebuilding, and does not vote yet.", member.Rebuilding)
			m.flag("ring_stalled", "Whether this acceptor's disk is not keeping up.", member.Stalled)
		}
	}
}

func kept(r *ring.Status) uint64 { return r.Seq + 1 - min(r.OldestSeq, r.Seq+1) }

func collectReplica(m scope, s *State, r *replica.Status) {
	for _, state := range [...]replica.State{replica.Recovering, replica.Replaying, replica.Serving, replica.Stopped} {
		m.with("state", state).flag("replica_state", "1 for the state that the replica is in, and 0 for the others.", r.State == state)
	}
	m.flag("replica_blocked", "Whether the replica is waiting for something, and takes no requests.", r.Problem != "")
	m.gauge("replica_alarms", "Alarms: states that differ, a possible loss, or a checkpoint that cannot be written.", float64(len(r.Alarms)))
	m.counter("replica_writes_total", "Commands that the replica has applied.", r.Load.Writes)
	m.counter("replica_reads_total", "Read-only commands that the replica has run for clients.", r.Load.Reads)
	m.gauge("replica_sessions", "Open client sessions.", float64(r.Sessions))
	m.flag("replica_checkpoint_pending", "Whether commands have been decided that the last checkpoint lacks.", s.checkpointPending(r))
	if r.Checkpoint.Hash != "" {
		m.gauge("replica_checkpoint_age_seconds", "Time since the replica wrote or loaded its last checkpoint.", r.CheckpointAge.Seconds())
		m.gauge("replica_checkpoint_bytes", "Size of the last checkpoint.", float64(r.CheckpointBytes))
	}
}

// A scope sends metrics that share some labels.
type scope struct {
	out           chan<- prometheus.Metric
	names, values []string
}

func (s scope) with(name string, value any) scope {
	text := strings.ToValidUTF8(fmt.Sprint(value), "\uFFFD") // Prometheus takes nothing else
	return scope{s.out, append(slices.Clip(s.names), name), append(slices.Clip(s.values), text)}
}

func (s scope) desc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, s.names, nil)
}

func (s scope) gauge(name, help string, value float64) {
	s.out <- prometheus.MustNewConstMetric(s.desc(name, help), prometheus.GaugeValue, value, s.values...)
}

func (s scope) flag(name, help string, set bool) {
	value := 0.0
	if set {
		value = 1
	}
	s.gauge(name, help, value)
}

func (s scope) counter(name, help string, value uint64) {
	s.out <- prometheus.MustNewConstMetric(s.desc(name, help), prometheus.CounterValue, float64(value), s.values...)
}

func (s scope) histogram(name, help string, h *ring.Histogram) {
	buckets, count := map[float64]uint64{}, uint64(0)
	for i, n := range h.Counts {
		if count += n; i < len(ring.LatencyBounds) {
			buckets[ring.LatencyBounds[i].Seconds()] = count
		}
	}
	s.out <- prometheus.MustNewConstHistogram(s.desc(name, help), count, h.Seconds, buckets, s.values...)
}
