package topology

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"os"
	"regexp"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/ownership"
)

// The bounds on a layout.
const (
	maxAcceptors  = 9                       // in a ring
	maxMembers    = 64                      // in a ring
	MaxPartitions = ownership.MaxPartitions // in a service
)

const (
	// formatVersion is that of a user's file. A stored one has its feature level instead.
	formatVersion = 1
	maxFileSize   = 4 << 20
	// maxStoredSize keeps the canonical form within one znode, even when every
	// byte needs escaping.
	maxStoredSize = 500_000
)

// The numeric settings, with their defaults and bounds.
var (
	idRule         = quantity{unit: number, min: 1, max: math.MaxInt32}
	versionRule    = quantity{unit: number, fallback: formatVersion, min: 1}
	revisionRule   = quantity{unit: number, min: 1}
	mRule          = quantity{unit: number, fallback: 1, min: 1, max: 1e6}
	lambdaRule     = quantity{unit: number, fallback: 1e6, min: 1, max: 1e8}
	deltaRule      = quantity{unit: duration, fallback: int64(5 * time.Millisecond), min: int64(time.Millisecond), max: int64(time.Second)}
	leadRule       = quantity{unit: duration, max: int64(5 * time.Second)}
	checkpointRule = quantity{unit: duration, fallback: int64(30 * time.Second), min: int64(time.Millisecond)}
	keepTimeRule   = quantity{unit: duration, fallback: int64(7 * day), min: int64(time.Millisecond), zero: "none"}
	keepSizeRule   = quantity{unit: size, fallback: 1 << 30, min: 1, zero: "none"}
	keepMemoryRule = quantity{unit: size, fallback: 128 << 20, min: 1}
	batchRule      = quantity{unit: size, fallback: 1 << 20, max: 4 << 20, zero: "off"}
	messageRule    = quantity{unit: size, fallback: 16 << 20, min: 1 << 10, max: 64 << 20}
	quotaRule      = quantity{unit: size, min: 1, zero: "none"}
	pastTimeRule   = quantity{unit: duration, fallback: int64(DefaultHistory.Time), min: int64(time.Second)}
	pastSizeRule   = quantity{unit: size, fallback: DefaultHistory.Size, min: 1 << 10}
	cacheRule      = quantity{unit: size, fallback: 200e6, min: 1}
)

var diskPattern = regexp.MustCompile(`^[a-z0-9_-]{1,64}$`)

// Load parses a user's cluster file, in which the state of changes has no place.
func Load(path string) (*Cluster, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	return new(parser).parse(path, data)
}

// Parse validates a cluster file and fills in its defaults. The error matches
// fault.ErrInvalid and lists every problem, one a line, as "name:line: cause".
// It reads all that Marshal writes.
func Parse(name string, data []byte) (*Cluster, error) {
	return (&parser{stored: true}).parse(name, data)
}

func (p *parser) parse(name string, data []byte) (*Cluster, error) {
	doc := &document{name: name, budget: maxFileSize}
	root := doc.root(data)
	if root == nil {
		return nil, doc.err()
	}
	c := p.cluster(doc.value("the file", root.Line, root))
	if len(doc.problems) == 0 {
		if n := len(c.Marshal()); n > maxStoredSize {
			doc.report(1, "the cluster takes %d bytes with its defaults written out; the limit is %d", n, maxStoredSize)
		}
	}
	if err := doc.err(); err != nil {
		return nil, err
	}
	return c, nil
}

// A parser reads the rings, then lets the services claim them, and then settles
// each ring's roles, which depend on who claimed it.
type parser struct {
	rings map[RingID]*declaredRing
	// idsKnown is false if a ring's id was unreadable. A service may mean that ring.
	idsKnown bool
	stored   bool // the file may hold the state of changes
}

// state returns keys if the file may have them.
func (p *parser) state(keys ...string) []string {
	if p.stored {
		return keys
	}
	return nil
}

type declaredRing struct {
	Ring
	line     int
	fields   map[string]value
	use      string // what claimed it, in words
	replicas []NodeID
}

func (p *parser) cluster(root value) *Cluster {
	f := root.fields(append([]string{"version", "rings", StoreService, LogService, "services", "merge", "limits"}, p.state("retired")...)...)
	version := f["version"].quantity(versionRule)
	if refusal := p.refuseVersion(version); refusal != "" {
		root.doc.problems = nil // its keys may well be right for its version
		f["version"].report("%s; upgrade mrpd", refusal)
		return nil
	}
	merge := f["merge"].fields("m", "delta", "lambda")
	c := &Cluster{
		Merge: Merge{
			M:      uint64(merge["m"].quantity(mRule)),
			Delta:  time.Duration(merge["delta"].quantity(deltaRule)),
			Lambda: uint64(merge["lambda"].quantity(lambdaRule)),
		},
		Limits: Limits{Message: int(f["limits"].fields("message")["message"].quantity(messageRule))},
	}
	if version > formatVersion {
		c.Level = Level(version)
	}
	for _, item := range f["retired"].list("a ring id in retired") {
		c.Retired = append(c.Retired, RingID(item.quantity(idRule)))
	}
	rings := p.declareRings(f["rings"])
	c.Services = p.services(f)
	checkNames(rings)
	for _, r := range rings {
		r.settle()
		c.Rings = append(c.Rings, r.Ring)
	}
	slices.SortFunc(c.Rings, func(a, b Ring) int { return cmp.Compare(a.ID, b.ID) })
	return c
}

// refuseVersion says why this build cannot read a file of a version, or returns "".
func (p *parser) refuseVersion(version int64) string {
	switch {
	case p.stored && version > int64(NewestLevel):
		return fmt.Sprintf("the cluster is at feature level %d, and this mrpd serves up to level %d", version, NewestLevel)
	case !p.stored && version > formatVersion:
		return fmt.Sprintf("the file has format version %d, and this mrpd reads up to version %d", version, formatVersion)
	}
	return ""
}

func (p *parser) declareRings(v value) []*declaredRing {
	if v.empty() {
		v.report("the file declares no rings; add for example rings: [{id: 1, acceptors: [1, 2, 3]}]")
	}
	items := v.list("a ring")
	p.rings, p.idsKnown = map[RingID]*declaredRing{}, len(items) > 0
	var rings []*declaredRing
	for _, item := range items {
		r := p.declareRing(item)
		rings = append(rings, r)
		switch first := p.rings[r.ID]; {
		case r.ID == 0:
			p.idsKnown = false
		case first != nil:
			r.fields["id"].report("ring %d is declared twice; the first is on line %d", r.ID, first.line)
		default:
			p.rings[r.ID] = r
		}
	}
	return rings
}

func (p *parser) declareRing(v value) *declaredRing {
	keys := []string{"id", "acceptors", "proposers", "learners", "storage", "retention", "lead", "batch", "disk", "strict", "name"}
	f := v.fields(append(keys, p.state("since", "former", "strict_since", "switching", "widening")...)...)
	r := &declaredRing{line: v.line, fields: f, Ring: Ring{
		ID:          RingID(f["id"].quantity(idRule)),
		Name:        f["name"].text(),
		Acceptors:   nodeList(f["acceptors"]),
		Proposers:   union(nodeList(f["proposers"])),
		Learners:    union(nodeList(f["learners"])),
		Storage:     Storage(f["storage"].choice(string(Sync), string(Async), string(Memory))),
		Lead:        time.Duration(f["lead"].quantity(leadRule)),
		Batch:       int(f["batch"].quantity(batchRule)),
		Disk:        f["disk"].text(),
		Strict:      f["strict"].boolean(),
		Since:       uint64(f["since"].quantity(revisionRule)),
		StrictSince: uint64(f["strict_since"].quantity(revisionRule)),
		Switching:   f["switching"].boolean(),
		Widening:    f["widening"].boolean(),
		Former:      nodeList(f["former"]),
	}}
	if !f["id"].given {
		v.report("this ring has no id")
	}
	if f["acceptors"].empty() {
		f["acceptors"].report("%s has no acceptors", r.title())
	}
	if n := len(r.Acceptors); n > maxAcceptors {
		f["acceptors"].report("%s has %d acceptors; the limit is %d", r.title(), n, maxAcceptors)
	}
	for _, role := range []string{"proposers", "learners"} {
		if f[role].given && f[role].empty() {
			f[role].report("%s has no %s; name some, or leave the key out for the default", r.title(), role)
		}
	}
	if r.Disk != "" && !diskPattern.MatchString(r.Disk) {
		f["disk"].mustBe("a name of up to 64 characters from a-z, 0-9, _ and -")
	}
	return r
}

func (r *declaredRing) title() string {
	if r.ID == 0 {
		return "this ring"
	}
	return "ring " + number.format(int64(r.ID))
}

// nodeList returns the valid, distinct ids in v, in the file's order.
func nodeList(v value) []NodeID {
	var nodes []NodeID
	seen := map[NodeID]bool{}
	for _, item := range v.list("a node id in " + v.name) {
		switch id := NodeID(item.quantity(idRule)); {
		case seen[id]:
			item.report("node %d is listed twice in %s", id, v.name)
		case id != 0:
			seen[id] = true
			nodes = append(nodes, id)
		}
	}
	return nodes
}

// settle fills in what depends on whether a service owns the ring.
func (r *declaredRing) settle() {
	if r.Service == "" {
		r.settlePlain()
	} else {
		r.settleOwned()
	}
	members := r.Members()
	if len(r.Proposers) == 0 {
		r.Proposers = members
	}
	if len(members) > maxMembers {
		r.fields["id"].report("%s has %d members; the limit is %d", r.title(), len(members), maxMembers)
	}
}

func (r *declaredRing) settlePlain() {
	if len(r.Learners) == 0 {
		r.Learners = union(r.Acceptors)
	}
	f := r.fields["retention"].fields("time", "size", "acked")
	r.Retention.Time = time.Duration(f["time"].quantity(keepTimeRule))
	r.Retention.Acked = f["acked"].boolean()
	switch {
	case r.Storage != Memory:
		r.Retention.Size = f["size"].quantity(keepSizeRule)
	case f["size"].spells(keepSizeRule.zero):
		f["size"].report("%s is kept in memory, so its retention needs a size; none would let it grow without bound", r.title())
	default:
		r.Retention.Size = f["size"].quantity(keepMemoryRule)
	}
}

func (r *declaredRing) settleOwned() {
	if v := r.fields["retention"]; v.node != nil {
		v.report("retention is for plain rings; ring %d is %s, and checkpoints trim it", r.ID, r.use)
	}
	if v := r.fields["strict"]; v.node != nil {
		v.report("strict here is for plain rings; ring %d is %s, so set it on %s", r.ID, r.use, r.Service)
	}
	if len(r.Learners) > 0 && len(r.replicas) > 0 && !slices.Equal(r.Learners, r.replicas) {
		r.fields["learners"].report("ring %d is %s, so its learners are the replicas %s; leave learners out",
			r.ID, r.use, formatIDs(r.replicas))
	}
	r.Learners = r.replicas
	if len(r.Proposers) == 0 {
		return
	}
	missing := slices.DeleteFunc(slices.Clone(r.replicas), func(id NodeID) bool {
		_, found := slices.BinarySearch(r.Proposers, id)
		return found
	})
	if len(missing) > 0 {
		r.fields["proposers"].report("ring %d is %s, so every replica must be a proposer; add %s, or leave proposers out",
			r.ID, r.use, formatIDs(missing))
	}
}
