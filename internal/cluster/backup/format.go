// Package backup makes an archive of a live cluster, cut at one position of the merge
// order, and fills a new cluster's data folders from it. docs/backup.md describes both.
package backup

import (
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// An archive. Fixed-width integers are big-endian, and the rest varints.
//
//	"mrpdback" | feature level (1) | CRC-32C (4) | head | group … | partition … | end
//
//	group      kindGroup, kindSubscriber …, kindSubscription …, kindBatch …
//	partition  kindPartition, kindData …, (kindFile, kindData …) …
//	record     length of the rest (4) | kind (1) | body | CRC-32C of kind and body (4)
//
// There is a group for each plain ring and a partition for each of every service, in the
// topology's order. A partition's first data is the state of a checkpoint.
const (
	magic = "mrpdback"

	maxRecord = 256 << 20
	dataBytes = 256 << 10 // in a record of kindData, at most
	maxFiles  = 1 << 20   // of a partition
)

type kind = byte

const (
	kindHead         kind = iota + 1 // cluster id | mrpd's version | Unix milliseconds | cut | cluster file
	kindGroup                        // ring | seq and slot of the last message trimmed
	kindSubscriber                   // name | slot consumed through | cursor | slot held
	kindSubscription                 // name | slot consumed through | cursor | version | plan
	kindBatch                        // slot | Unix milliseconds | first seq | n | n × message
	kindPartition                    // service | index
	kindData                         // bytes
	kindFile                         // name | size | CRC-32C
	kindEnd                          // SHA-256 of every byte before this record
)

// A Head says where an archive comes from.
type Head struct {
	ClusterID string
	Version   string // of the mrpd that made it
	Taken     time.Time
	Cut       merge.Slot // it holds the batches of every ring through this slot, which ends a round
	Cluster   *topology.Cluster
}

func (h *Head) write(w io.Writer) error {
	if _, err := w.Write(wire.Seal(append([]byte(magic), byte(h.Cluster.Level.Number())))); err != nil {
		return err
	}
	b := wire.AppendBytes(wire.AppendBytes(nil, h.ClusterID), h.Version)
	b = wire.AppendUint(wire.AppendUint(b, millis(h.Taken)), h.Cut)
	return writeRecord(w, kindHead, wire.AppendBytes(b, h.Cluster.Marshal()))
}

func millis(t time.Time) uint64 { return uint64(max(t.UnixMilli(), 0)) }

func writeRecord(w io.Writer, k kind, body []byte) error {
	head := append(binary.BigEndian.AppendUint32(nil, uint32(1+len(body)+4)), k)
	for _, b := range [...][]byte{head, body, binary.BigEndian.AppendUint32(nil, wire.Checksum(head[4:], body))} {
		if _, err := w.Write(b); err != nil {
			return err
		}
	}
	return nil
}

// A dataWriter writes records of kindData.
type dataWriter struct{ w io.Writer }

func (d dataWriter) Write(p []byte) (n int, err error) {
	for n < len(p) {
		size := min(len(p)-n, dataBytes)
		if err := writeRecord(d.w, kindData, p[n:n+size]); err != nil {
			return n, err
		}
		n += size
	}
	return n, nil
}

// A part is a plain group, or a partition of a service.
type part struct {
	group      topology.RingID // zero for a partition
	service    string
	partition  int
	generation uint64 // of the list of partitions that the archive goes by
}

// parts lists a cluster's in the order of an archive.
func parts(c *topology.Cluster) (all []part) {
	for _, r := range c.Rings {
		if r.Service == "" {
			all = append(all, part{group: r.ID})
		}
	}
	for _, s := range c.Services {
		for _, i := range s.IDs() {
			all = append(all, part{service: s.Name, partition: i, generation: s.Generation})
		}
	}
	return all
}

func (p part) String() string {
	if p.group != 0 {
		return fmt.Sprint("group ", p.group)
	}
	return fmt.Sprintf("%s partition %d", p.service, p.partition)
}

// layout returns the nodes that hold a part and the rings that order it, or none if the
// cluster has no such part.
func (p part) layout(c *topology.Cluster) ([]topology.NodeID, []topology.RingID) {
	if r := c.Ring(p.group); r != nil && r.Service == "" {
		return r.Acceptors, []topology.RingID{r.ID}
	}
	if s := c.Service(p.service); s != nil && s.Has(p.partition) {
		return s.Partitions[p.partition].Replicas, s.RingsOf(p.partition)
	}
	return nil, nil
}
