package storecmd

import (
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

// maxHeld bounds the results of a request of several commands.
const maxHeld = 64 << 20

// Partitions are those that one request reads, as a node reaches them. Each list of lists
// has one for each of them, in order.
type Partitions interface {
	// Head returns a revision at which a read of them is linearizable, or zero if there is
	// none to be had without Order.
	Head() (revision uint64, err error)
	// ReadAt runs each list of commands, once its partition is complete through a revision.
	ReadAt(revision uint64, commands [][][]byte) (results [][][]byte, err error)
	// Order runs the same commands on them all, through the shared ring and the barrier. If
	// whole is set, each partition may return all that the commands allow.
	Order(commands [][]byte, whole bool) (results [][][]byte, err error)
}

// errNoHistory means that a read could not stay at the revision that the node chose for it.
var errNoHistory = errors.New("the partitions have no revision in common")

// ReadSnapshot runs valid read-only commands on n partitions, each command at one revision.
// It returns results that Combine takes, and that hold no more than Combine would keep.
//
// A command that names no revision gets the head, or else that of its place in the shared ring.
// A scan first asks each partition for a share of its page, and then for what is still
// missing. Where revisions fail, as below feature level 2, each is asked for the whole page.
func ReadSnapshot(l command.Layout, from Partitions, n int, commands [][]byte) ([][][]byte, error) {
	s := snapshot{from: from, n: n, reads: make([]read, len(commands))}
	byRevision := l.Level >= topology.Level2
	for i, encoded := range commands {
		c, err := Decode(encoded)
		if err != nil { // it is valid, so it is about leases, which have no history
			return from.Order(commands, true)
		}
		s.reads[i] = read{Command: c, byRange: l.Range, shares: make([]share, n), at: c.Revision}
		byRevision = byRevision && (n == 1 || c.Kind == Scan || c.Kind == Txn)
	}
	err := errNoHistory
	if byRevision {
		err = s.readByRevision()
	}
	if errors.Is(err, errNoHistory) {
		err = s.readWhole(commands)
	}
	if err != nil {
		return nil, err
	}
	results := make([][][]byte, n)
	for p := range results {
		results[p] = make([][]byte, len(s.reads))
		for i := range s.reads {
			results[p][i] = s.reads[i].shares[p].encode(s.reads[i].Format2)
		}
	}
	return results, nil
}

// A snapshot is the state of one call of ReadSnapshot.
type snapshot struct {
	from  Partitions
	n     int
	reads []read
}

func (s *snapshot) readByRevision() error {
	if err := s.chooseRevisions(); err != nil {
		return err
	}
	for {
		commands, askers := make([][][]byte, s.n), make([][]*read, s.n)
		through, held := uint64(0), 0
		for i := range s.reads {
			r := &s.reads[i]
			r.ask(func(p int, command []byte) {
				commands[p], askers[p] = append(commands[p], command), append(askers[p], r)
				through = max(through, r.at)
			})
			held += r.held()
		}
		switch {
		case len(s.reads) > 1 && held > maxHeld:
			return fault.New(fault.ErrResultGone, "the results are above the limit of %d bytes; send fewer commands at once", maxHeld)
		case through == 0:
			return nil
		}
		results, err := s.from.ReadAt(through, commands)
		for p := 0; err == nil && p < s.n; p++ {
			err = takeAll(askers[p], p, results[p])
		}
		if err != nil {
			return err
		}
	}
}

// chooseRevisions gives a revision to the reads that name none.
func (s *snapshot) chooseRevisions() error {
	var latest []*read
	for i := range s.reads {
		if r := &s.reads[i]; r.at == 0 || r.Kind == Changes {
			latest = append(latest, r)
		}
	}
	if len(latest) == 0 {
		return nil
	}
	head, err := s.from.Head()
	if err != nil || head != 0 {
		for _, r := range latest {
			r.at = head
		}
		return err
	}
	commands := make([][]byte, len(latest))
	for i, r := range latest {
		commands[i] = r.opening()
	}
	results, err := s.from.Order(commands, false)
	for p := 0; err == nil && p < s.n; p++ {
		err = takeAll(latest, p, results[p])
	}
	for i := 0; err == nil && i < len(latest); i++ {
		if latest[i].at = latest[i].commonRevision(); latest[i].at == 0 {
			err = errNoHistory
		}
	}
	return err
}

func (s *snapshot) readWhole(commands [][]byte) error {
	results, err := s.from.Order(commands, true)
	if err != nil {
		return err
	}
	for i := range s.reads {
		r := &s.reads[i]
		*r = read{Command: r.Command, shares: make([]share, s.n)}
		for p := range r.shares {
			if err := r.take(p, results[p][i]); err != nil {
				return err
			}
		}
		if r.Kind != Scan {
			continue
		}
		r.cutPage()
		// Without a revision in common the page has none, so that nobody reads on at one partition's.
		common := r.commonRevision()
		for p := range r.shares {
			if share := &r.shares[p]; share.Status == OK && share.Revision != common {
				share.Revision, share.encoded = 0, nil
			}
		}
	}
	return nil
}

// takeAll gives each of some reads its result from partition p.
func takeAll(reads []*read, p int, results [][]byte) error {
	for i, r := range reads {
		if err := r.take(p, results[i]); err != nil {
			return err
		}
		if r.Revision == 0 && r.shares[p].Status.ofHistory() {
			return errNoHistory
		}
	}
	return nil
}

// commonRevision returns the revision of the results, or zero if they differ.
func (r *read) commonRevision() uint64 {
	revision := r.shares[0].Revision
	if slices.ContainsFunc(r.shares, func(s share) bool { return s.Revision != revision }) {
		return 0
	}
	return revision
}
