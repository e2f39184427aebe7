package store

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// manifestVersion is the format of the manifest. The identity's is the folder's feature level,
// which covers everything else that the folder and its disks hold.
const manifestVersion = 1

const (
	identityMagic = "mrpd folder\n"
	manifestMagic = "mrpd marks\n"
)

// beginFile starts the envelope that every format version keeps:
//
//	magic | version | body | CRC of all before
func beginFile(magic string, version uint64) []byte { return wire.AppendUint([]byte(magic), version) }

func decodeFile(raw []byte, magic string, newest uint64, body func(r *wire.Reader, version uint64)) error {
	raw, err := wire.Unseal(raw)
	if err != nil {
		return asDamage(err)
	}
	raw, ok := bytes.CutPrefix(raw, []byte(magic))
	if !ok {
		return fmt.Errorf("%w: it does not begin with %q", ErrDamaged, magic)
	}
	r := wire.NewReader(raw)
	version := r.Uint()
	if version > newest {
		return fmt.Errorf("it has format version %d, and this mrpd reads up to %d: run a newer mrpd", version, newest)
	}
	body(r, version)
	return asDamage(r.Close())
}

// encode writes the body
//
//	folder | node | cluster | replacement
func (id Identity) encode() []byte {
	b := wire.AppendUint(wire.AppendBytes(beginFile(identityMagic, uint64(id.Level)), id.Folder), id.Node)
	return wire.Seal(wire.AppendBool(wire.AppendBytes(b, id.ClusterID), id.Replacement))
}

func decodeIdentity(raw []byte) (id Identity, err error) {
	err = decodeFile(raw, identityMagic, uint64(topology.NewestLevel), func(r *wire.Reader, version uint64) {
		id = Identity{string(r.Bytes()), topology.NodeID(r.Uint32()), string(r.Bytes()), r.Bool(), topology.Level(version).Number()}
	})
	return id, err
}

// A manifest is what a folder remembers outside its disks, so that it notices when one of
// them holds less than it should.
type manifest struct {
	incomplete bool // an earlier manifest was lost, so any ring may have been opened before
	rings      map[topology.RingID]ringStatus
	shared     map[home]sharedStatus
}

// A home is where a ring's entries are kept: one of a disk's journals, an engine of
// format 1 on a disk, or memory.
type home struct {
	disk   string
	mode   topology.Storage
	engine Engine // empty for memory
}

// A ringStatus is what the manifest says of a ring.
type ringStatus struct {
	home
	epoch    uint64 // rises whenever the ring must start empty; data of another epoch is void
	promise  paxos.Promise
	segments uint64 // format 1: the random id in its own files; zero until they are made for this epoch
}

// A sharedStatus is what the manifest says of a journal, which has only an id, or of a database.
type sharedStatus struct {
	id    uint64 // random, made at creation
	boots uint64 // times opened
	clean bool   // closed since then, with everything synced
}

func newManifest() manifest {
	return manifest{rings: map[topology.RingID]ringStatus{}, shared: map[home]sharedStatus{}}
}

func (m manifest) clone() manifest {
	return manifest{m.incomplete, maps.Clone(m.rings), maps.Clone(m.shared)}
}

// promise records p, without ever lowering the ballot.
func (m manifest) promise(ring topology.RingID, p paxos.Promise) {
	r := m.rings[ring]
	r.promise = paxos.Promise{Ballot: max(r.promise.Ballot, p.Ballot), Forgot: p.Forgot}
	m.rings[ring] = r
}

// forget records that the ring may have lost something.
func (m manifest) forget(ring topology.RingID) { m.promise(ring, paxos.Promise{Forgot: true}) }

// void records that the ring must start empty.
func (m manifest) void(ring topology.RingID) {
	r := m.rings[ring]
	r.epoch++
	r.promise.Forgot, r.segments = true, 0
	m.rings[ring] = r
}

func (m manifest) ringsIn(h home) (rings []topology.RingID) {
	for id, r := range m.rings {
		if r.home == h {
			rings = append(rings, id)
		}
	}
	return rings
}

// encode writes the body
//
//	incomplete | count × (ring | home | epoch | ballot | forgot | segments) | count × (home | id | boots | clean)
//
// where a home is disk | mode | engine.
func (m manifest) encode() []byte {
	b := wire.AppendUint(wire.AppendBool(beginFile(manifestMagic, manifestVersion), m.incomplete), len(m.rings))
	for _, id := range slices.Sorted(maps.Keys(m.rings)) {
		r := m.rings[id]
		b = wire.AppendUint(r.append(wire.AppendUint(b, id)), r.epoch)
		b = wire.AppendUint(wire.AppendBool(wire.AppendUint(b, r.promise.Ballot), r.promise.Forgot), r.segments)
	}
	b = wire.AppendUint(b, len(m.shared))
	for _, h := range slices.SortedFunc(maps.Keys(m.shared), home.compare) {
		d := m.shared[h]
		b = wire.AppendBool(wire.AppendUint(wire.AppendUint(h.append(b), d.id), d.boots), d.clean)
	}
	return wire.Seal(b)
}

func decodeManifest(raw []byte) (manifest, error) {
	m := newManifest()
	err := decodeFile(raw, manifestMagic, manifestVersion, func(r *wire.Reader, _ uint64) {
		m.incomplete = r.Bool()
		for n := r.Count(); n > 0 && r.Err() == nil; n-- {
			id := topology.RingID(r.Uint32())
			m.rings[id] = ringStatus{readHome(r), r.Uint(), paxos.Promise{Ballot: paxos.Ballot(r.Uint()), Forgot: r.Bool()}, r.Uint()}
		}
		for n := r.Count(); n > 0 && r.Err() == nil; n-- {
			h := readHome(r)
			m.shared[h] = sharedStatus{r.Uint(), r.Uint(), r.Bool()}
		}
	})
	return m, err
}

func (h home) append(b []byte) []byte {
	return wire.AppendBytes(wire.AppendBytes(wire.AppendBytes(b, h.disk), h.mode), h.engine)
}

func readHome(r *wire.Reader) home {
	return home{string(r.Bytes()), topology.Storage(r.Bytes()), Engine(r.Bytes())}
}

func (h home) compare(o home) int {
	return cmp.Or(cmp.Compare(h.disk, o.disk), cmp.Compare(h.mode, o.mode))
}
