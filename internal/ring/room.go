package ring

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/transport"
)

// A write that has been ordered must be stored before anything after it can be decided. So
// a full disk has to stop writes where they come in, which may be on any node. Nodes tell
// each other how much room their disks have, and each admits only its share of that.
//
// None of this is replicated or affects safety. A report is
//
//	count × (disk's name | room)

const (
	measureEvery = 100 * time.Millisecond
	quietReports = 5               // measures to a report, while no disk is low
	reportLife   = 2 * time.Second // after which a silent node counts as down

	// lowRoom is more than is ever on its way to a disk. Above it, writes are not counted.
	lowRoom = 2 << 30
	// overdraft is how far the writes under way may go into a disk's reserve.
	overdraft = 32 << 20

	dataDisk = "" // the data folder's, which holds the replicas
)

// A Room is how much more may be written to a ring through this node.
type Room struct {
	Bytes int64
	Node  topology.NodeID // whose disk sets the limit; zero if none is low
}

// Low reports whether writes are being counted against the room.
func (r Room) Low() bool { return r.Node != 0 }

// Full reports whether writes are refused.
func (r Room) Full() bool { return r.Low() && r.Bytes <= 0 }

func (r Room) String() string { return fmt.Sprintf("the disk of node %d is full", r.Node) }

var ample = Room{Bytes: lowRoom}

func lesser(a, b Room) Room {
	if b.Bytes < a.Bytes {
		return b
	}
	return a
}

// diskRooms is each running node's room, by the names of its disks.
type diskRooms map[topology.NodeID]map[string]int64

// of returns a ring's room: what this node has, a majority of its acceptors, and a majority
// of the replicas of each partition that delivers it. A minority that is full falls behind.
func (d diskRooms) of(self topology.NodeID, cluster *topology.Cluster, spec *topology.Ring) Room {
	room := ample
	if spec.Storage != topology.Memory {
		room = d.among(self, spec.Acceptors, spec.Disk)
	}
	if service := cluster.Service(spec.Service); service != nil {
		for id, part := range service.Partitions {
			if service.Has(id) && (spec.ID == part.Ring || spec.ID == service.MergedRing()) {
				room = lesser(room, d.among(self, part.Replicas, dataDisk))
			}
		}
	}
	return room
}

// among returns the room on a disk that a majority of nodes have, and self if it is one.
// Nodes that are down cannot be part of that majority.
func (d diskRooms) among(self topology.NodeID, nodes []topology.NodeID, disk string) Room {
	own, up := ample, make([]Room, 0, len(nodes))
	for _, id := range nodes {
		if bytes, ok := d[id][disk]; ok {
			up = append(up, lesser(ample, Room{bytes, id}))
			if id == self {
				own = up[len(up)-1]
			}
		}
	}
	if len(up) == 0 {
		return ample
	}
	slices.SortStableFunc(up, func(a, b Room) int { return cmp.Compare(b.Bytes, a.Bytes) })
	return lesser(own, up[min(len(nodes)/2, len(up)-1)])
}

func (d diskRooms) anyLow() bool {
	for _, disks := range d {
		for _, bytes := range disks {
			if bytes < lowRoom {
				return true
			}
		}
	}
	return false
}

// rooms is what a Host knows of the cluster's disks.
type rooms struct {
	mu      sync.Mutex
	reports map[topology.NodeID]roomReport

	measuring sync.Mutex // keeps an older measure from replacing a newer
	measured  atomic.Pointer[measure]

	// Bytes admitted while room was low, that the last measure may not show: those not yet
	// decided, and those decided since each of the last few measures.
	undecided atomic.Int64
	decided   [3]atomic.Int64
}

type roomReport struct {
	disks map[string]int64
	at    time.Time
}

// A measure is never changed.
type measure struct {
	own   map[string]int64
	low   map[topology.RingID]Room
	nodes []topology.NodeID
	full  []topology.NodeID // those with a full disk
}

// openDisk returns one of the node's disks, and watches its room from now on. Its calls must
// not overlap.
func (h *Host) openDisk(name string) (*store.Disk, error) {
	if d := (*h.disks.Load())[name]; d != nil {
		return d, nil
	}
	d, err := h.cfg.Disk(name)
	if err != nil {
		return nil, err
	}
	d.AroundAcks(h.Pass)
	disks := maps.Clone(*h.disks.Load())
	disks[name] = d
	h.disks.Store(&disks)
	return d, nil
}

// DataDisk returns the disk of the node's data folder, for its replicas. Its calls must not
// overlap those of Update.
func (h *Host) DataDisk() (*store.Disk, error) {
	d, err := h.openDisk(dataDisk)
	h.measure()
	return d, err
}

// Room returns the room of any ring in the cluster.
func (h *Host) Room(id topology.RingID) Room {
	return cmp.Or(h.rooms.measured.Load().low[id], ample)
}

// AnyFull reports whether any member of a ring has a full disk, though the ring may have room.
func (h *Host) AnyFull(id topology.RingID) bool {
	full := h.rooms.measured.Load().full
	if len(full) == 0 {
		return false
	}
	spec := h.Cluster().Ring(id)
	return spec != nil && slices.ContainsFunc(full, spec.IsMember)
}

// watchRoom measures and reports until the Host is closed.
func (h *Host) watchRoom() {
	ticks := time.Tick(measureEvery)
	for n := 0; ; n++ {
		m := h.measure()
		h.rooms.age()
		due := n%quietReports == 0 || diskRooms{h.cfg.Self: m.own}.anyLow()
		if due && h.Cluster().Level >= topology.Level2 {
			report := encodeRooms(m.own)
			for _, id := range m.nodes {
				h.cfg.Transport.Send(id, transport.Control, channelRoom, report)
			}
		}
		if !base.Woken(h.ctx, ticks) {
			return
		}
	}
}

func (h *Host) measure() *measure {
	s := &h.rooms
	s.measuring.Lock()
	defer s.measuring.Unlock()
	members := h.members.Load()
	cluster := members.cluster
	m := &measure{own: map[string]int64{}, low: map[topology.RingID]Room{}, nodes: members.nodes}
	all := diskRooms{h.cfg.Self: m.own}
	s.mu.Lock()
	maps.DeleteFunc(s.reports, func(_ topology.NodeID, r roomReport) bool { return time.Since(r.at) > reportLife })
	for id, r := range s.reports {
		all[id] = r.disks
	}
	s.mu.Unlock()
	for name, d := range *h.disks.Load() {
		m.own[name] = max(d.Room(), 0)
	}
	if all.anyLow() {
		for i := range cluster.Rings {
			if room := all.of(h.cfg.Self, cluster, &cluster.Rings[i]); room.Low() {
				m.low[cluster.Rings[i].ID] = room
			}
		}
	}
	for id, rooms := range all {
		if slices.Contains(slices.Collect(maps.Values(rooms)), 0) {
			m.full = append(m.full, id)
		}
	}
	s.measured.Store(m)
	return m
}

func (h *Host) receiveRooms(from topology.NodeID, payload []byte) {
	disks, err := decodeRooms(payload)
	if err != nil {
		h.cfg.Logger.Error("dropped a message that cannot be decoded", "peer", from, "err", err)
		return
	}
	h.rooms.mu.Lock()
	defer h.rooms.mu.Unlock()
	h.rooms.reports[from] = roomReport{disks, time.Now()}
}

func encodeRooms(disks map[string]int64) []byte {
	b := wire.AppendUint(nil, len(disks))
	for name, bytes := range disks {
		b = wire.AppendUint(wire.AppendBytes(b, name), uint64(bytes))
	}
	return b
}

func decodeRooms(payload []byte) (map[string]int64, error) {
	r, disks := wire.NewReader(payload), map[string]int64{}
	for n := r.Count(); n > 0 && r.Err() == nil; n-- {
		name := string(r.Bytes())
		disks[name] = int64(min(r.Uint(), lowRoom))
	}
	return disks, r.Close()
}

// spend takes bytes from this node's share of a low room, until settle is called with them.
// A write that is larger than the share goes alone.
func (s *rooms) spend(id topology.RingID, room Room, bytes int64) error {
	credit := room.Bytes + overdraft
	if room.Full() || bytes > credit {
		return fault.New(fault.ErrUnavailable, "ring %d: %v", id, room)
	}
	spent := s.undecided.Add(bytes)
	for i := range s.decided {
		spent += s.decided[i].Load()
	}
	if share := credit / int64(len(s.measured.Load().nodes)); spent > max(share, bytes) {
		s.undecided.Add(-bytes)
		return fault.New(fault.ErrOverloaded, "ring %d: the disk of node %d is nearly full, so writes are slowed", id, room.Node)
	}
	return nil
}

func (s *rooms) settle(bytes int64) {
	s.decided[0].Add(bytes)
	s.undecided.Add(-bytes)
}

// age follows each periodic measure, and forgets the writes that measures now show.
func (s *rooms) age() {
	for i := len(s.decided) - 1; i > 0; i-- {
		s.decided[i].Store(s.decided[i-1].Swap(0))
	}
}
