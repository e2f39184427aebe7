package registry

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// The tree. Each leaf is one JSON object: {"format": 1, "value": RECORD}.
//
//	ROOT/topology                    topologyRecord
//	ROOT/members/CLUSTER/nodes/N     nodeRecord, never deleted
//	ROOT/members/CLUSTER/alive/N     aliveRecord, ephemeral
//	ROOT/members/CLUSTER/loss        lossRecord, ephemeral
//
// A transaction can compare versions but not contents, and versions start again
// in a wiped ZooKeeper. Having the cluster's id in the path is what keeps a write
// for one cluster out of another.
type layout struct{ root string }

func (l layout) topology() string            { return l.root + "/topology" }
func (l layout) members() string             { return l.root + "/members" }
func (l layout) nodes(cluster string) string { return l.members() + "/" + cluster + "/nodes" }
func (l layout) alive(cluster string) string { return l.members() + "/" + cluster + "/alive" }
func (l layout) loss(cluster string) string  { return l.members() + "/" + cluster + "/loss" }

func child(parent string, id topology.NodeID) string { return fmt.Sprintf("%s/%d", parent, id) }

// childID is the reverse of child, for the last part of a path.
func childID(name string) (topology.NodeID, bool) {
	n, err := strconv.ParseUint(name, 10, 32)
	return topology.NodeID(n), err == nil && validID(topology.NodeID(n)) && name[0] != '0'
}

func validID(id topology.NodeID) bool { return id >= 1 && id <= math.MaxInt32 }

// recordFormat is that of every record but the topology's, whose format is its feature
// level. Every call reads that record first, so a build that cannot serve the level
// neither joins the cluster nor writes to it.
const recordFormat = 1

type envelope[T any] struct {
	Format int `json:"format"`
	Value  T   `json:"value"`
}

type record interface {
	complete() bool // every field that must be set is
}

type topologyRecord struct {
	ClusterID string `json:"cluster_id"`
	Revision  uint64 `json:"revision"`
	File      string `json:"file"`             // the canonical cluster file
	Target    string `json:"target,omitempty"` // the file that a change under way leads to
}

type nodeRecord struct {
	Folders
	PeerAddr   string `json:"peer_addr"`
	ClientAddr string `json:"client_addr"`
	HTTPAddr   string `json:"http_addr"`
}

type aliveRecord struct {
	Process  string `json:"process"` // random, new for each Registry
	Folder   string `json:"folder"`
	PeerAddr string `json:"peer_addr"`
	Report   Report `json:"report,omitzero"`
}

type lossRecord struct {
	Rings []topology.RingID `json:"rings"`
}

var clusterIDPattern = regexp.MustCompile(`^[0-9a-f]{32}$`)

func (r topologyRecord) complete() bool {
	return clusterIDPattern.MatchString(r.ClusterID) && r.Revision > 0
}
func (r nodeRecord) complete() bool  { return r.First != "" && r.Current != "" }
func (r lossRecord) complete() bool  { return len(r.Rings) > 0 }
func (r aliveRecord) complete() bool { return r.Process != "" && r.Folder != "" }

func (r nodeRecord) member(id topology.NodeID) Member {
	return Member{ID: id, Folder: r.Current, PeerAddr: r.PeerAddr, ClientAddr: r.ClientAddr, HTTPAddr: r.HTTPAddr}
}

// over returns what r should replace an earlier record with. A folder that has joined
// on that one, unknown to r, stays the current one.
func (r nodeRecord) over(earlier nodeRecord) nodeRecord {
	if earlier.Current == "" || earlier.Current == r.Current || slices.Contains(r.Superseded, earlier.Current) {
		return r
	}
	earlier.Folders = r.with(earlier.Current, earlier.Joined)
	return earlier
}

func newNodeRecord(m Member, folders Folders) nodeRecord {
	return nodeRecord{folders, m.PeerAddr, m.ClientAddr, m.HTTPAddr}
}

func encode[T record](r T) []byte { return encodeAs(recordFormat, r) }

// encodeTopology returns the znode of a revision. target is nil unless a change is under way.
func encodeTopology(clusterID string, revision uint64, cluster, target *topology.Cluster) []byte {
	r := topologyRecord{ClusterID: clusterID, Revision: revision, File: string(cluster.Marshal())}
	if target != nil {
		r.Target = string(target.Marshal())
	}
	return encodeAs(int(cluster.Level.Number()), r)
}

func encodeAs[T record](format int, r T) []byte {
	var out bytes.Buffer
	e := json.NewEncoder(&out)
	e.SetEscapeHTML(false)
	if err := e.Encode(envelope[T]{format, r}); err != nil {
		panic(err) // records hold only strings and numbers
	}
	return out.Bytes()
}

// decode reads the record at path. Fields that it does not know are ignored.
func decode[T record](path string, data []byte) (T, error) {
	var e envelope[T]
	err := json.Unmarshal(data, &e) // fills in Format even if Value has another shape
	switch _, isTopology := any(e.Value).(topologyRecord); {
	case isTopology && e.Format > int(topology.NewestLevel):
		return e.Value, fmt.Errorf("%s is at feature level %d, and this mrpd serves up to level %d; upgrade mrpd", path, e.Format, topology.NewestLevel)
	case !isTopology && e.Format > recordFormat:
		return e.Value, fmt.Errorf("%s has format %d, and this mrpd reads up to format %d; upgrade mrpd", path, e.Format, recordFormat)
	}
	if err == nil && (e.Format < recordFormat || !e.Value.complete()) {
		err = errors.New("a field is missing or wrong")
	}
	if err != nil {
		return e.Value, fmt.Errorf("%s is damaged, or was not written by mrpd: %w", path, err)
	}
	return e.Value, nil
}

// read returns the znode at path and, if it exists, its record.
func read[T record](s session, path string) (T, znode, error) {
	var r T
	z, err := s.get(path)
	if err == nil && z.exists {
		r, err = decode[T](path, z.data)
	}
	return r, z, err
}

func randomID() string {
	var id [16]byte
	_, _ = rand.Read(id[:]) // documented never to fail
	return hex.EncodeToString(id[:])
}
