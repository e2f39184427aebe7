package keeper

import (
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// HistoryEvery is the pause between two rounds of History.
const HistoryEvery = time.Second

// History has one partition follow the cluster file's bounds on its history, and its quota. A
// partition drops what is past those bounds at each write, so one that is not written needs a nudge.
type History struct {
	self      topology.NodeID
	cluster   uint64 // see storecmd.Config
	partition int

	changed uint64        // the partition's last change
	dropAt  time.Duration // when that is past its time
}

// NewHistory returns the keeper of a node's replica of a partition.
func NewHistory(self topology.NodeID, clusterID string, partition int) *History {
	return &History{self: self, cluster: uint64(wire.Checksum([]byte(clusterID))), partition: partition}
}

// OnDuty reports whether the keeper's partition owns any keys. Otherwise a Round does nothing: the
// partition has no history, and it is given the bounds and the quota with its first keys.
func (k *History) OnDuty(store *topology.Service) bool {
	return store.Owners == nil || store.Owners.Map.Owns(k.partition)
}

// Round orders Configure if the partition's bounds are not those of the file, or if all of its
// history is past its time, and Compact if a full disk has stopped its writes. Otherwise it reports
// whether the partition has no history to look after, until it applies a command above the revision.
func (k *History) Round(s Store) (revision uint64, idle bool, _ error) {
	service, fileRevision := s.Service()
	if !k.OnDuty(service) {
		return 0, true, nil
	}
	query := storecmd.Command{Kind: storecmd.Usage, Format2: true}
	result, err := s.Glance(k.partition, query.Encode())
	if err != nil {
		return 0, false, err
	}
	r, err := query.Answer([][]byte{result})
	if err != nil {
		return 0, false, err
	}
	has := r.Usage[0].Config
	want := storecmd.Config{
		Cluster: k.cluster, Topology: fileRevision, HistoryTime: service.History.Time, HistoryBytes: uint64(service.History.Size),
		Quota: storecmd.QuotaOf(service.Quota),
	}.WithDefaults()
	quiet := r.Changed == k.changed
	if !quiet {
		k.changed, k.dropAt = r.Changed, s.Now()+has.HistoryTime+turn(s, k.partition, k.self)
	}

	differs := want.HistoryTime != has.HistoryTime || want.HistoryBytes != has.HistoryBytes || !HasQuota(r.Usage[0], service)
	if !want.Supersedes(has) { // this node has yet to hear of the latest file
		want, differs = has, false
	}
	switch {
	case differs:
		k.changed = 0 // so that dropAt follows the new bounds
		return 0, false, k.configure(s, want)
	case r.Usage[0].HistoryBytes > 0 && quiet && s.Full(k.partition):
		// Checkpoints hold the history, so until that goes a delete frees no room.
		compact := storecmd.Command{Kind: storecmd.Compact, Revision: r.Changed + 1, Format2: true}
		_, err := s.Write([]int{k.partition}, [][]byte{compact.Encode()})
		return 0, false, err
	case r.Usage[0].HistoryBytes > 0 && s.Now() > k.dropAt:
		k.dropAt = s.Now() + has.HistoryTime/10 // the partition's own count of time may lag
		return 0, false, k.configure(s, want)
	}
	return r.Revision, r.Usage[0].HistoryBytes == 0, nil
}

// HasQuota reports whether a partition has the store's quota for good. If that has changed and
// changed back, an order for the one between may still be on its way, until a later one outdates it.
func HasQuota(u storecmd.PartitionUsage, store *topology.Service) bool {
	return u.Quota == uint64(store.Quota) && u.Config.Topology >= store.QuotaSince
}

func (k *History) configure(s Store, config storecmd.Config) error {
	_, err := s.Write([]int{k.partition}, [][]byte{(&storecmd.Command{Kind: storecmd.Configure, Config: config}).Encode()})
	return err
}
