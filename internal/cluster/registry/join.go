package registry

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"time"
	"unicode/utf8"

	"github.com/mrpd/mrpd/internal/base/fault"
)

const maxFieldLen = 512

func (c *client) Join(ctx context.Context, clusterID string, m Member) (bool, error) {
	if err := errors.Join(checkClusterID(clusterID), m.check()); err != nil {
		return false, err
	}
	var (
		first    bool
		deadline time.Time // for another folder's registration to vanish
		waitsIn  int       // the session in which deadline was set, as c.sessions counts
	)
	err := c.do(ctx, func(s session) (err error) {
		first, err = c.join(s, clusterID, m)
		if errors.Is(err, ErrIDInUse) {
			// A server that restarts or becomes the leader gives every session its full time again.
			if c.sessions != waitsIn {
				wait := 2 * max(c.timeout, s.lasts())
				waitsIn, deadline = c.sessions, time.Now().Add(wait)
				c.log.Warn("waiting for an earlier registration to expire", "problem", err, "for", wait)
			}
			if time.Now().Before(deadline) {
				return errConflict
			}
		}
		return err
	})
	if err != nil {
		return false, err
	}
	return first, nil
}

func checkClusterID(id string) error {
	if !clusterIDPattern.MatchString(id) {
		return fault.New(fault.ErrInvalid, "a cluster id is 32 hex digits, not %.60q", id)
	}
	return nil
}

func (m Member) check() error {
	if !validID(m.ID) || m.Folder == "" {
		return fault.New(fault.ErrInvalid, "a member needs a node id from 1 to 2147483647 and a folder id, not %d and %.60q", m.ID, m.Folder)
	}
	// JSON would alter other bytes, and two folders could then pass for one.
	for _, field := range []string{m.Folder, m.PeerAddr, m.ClientAddr, m.HTTPAddr} {
		if len(field) > maxFieldLen || !utf8.ValidString(field) {
			return fault.New(fault.ErrInvalid, "a folder id or an address is up to %d bytes of UTF-8, not %.60q", maxFieldLen, field)
		}
	}
	return nil
}

func (c *client) join(s session, clusterID string, m Member) (first bool, err error) {
	if c.self != nil && (c.self.ID != m.ID || c.self.Folder != m.Folder) {
		return false, fault.New(fault.ErrInvalid, "this registry has already joined as node %d with folder %q", c.self.ID, c.self.Folder)
	}
	if _, _, err := c.readTopology(s); err != nil {
		return false, err
	}
	if c.pinned != clusterID {
		return false, c.wrongCluster(c.pinned, clusterID)
	}
	// Otherwise a deleted parent would look like a conflict, for ever.
	if err := c.loadMembers(s, new(View)); errors.Is(err, errMissing) {
		return false, err
	}
	if err := c.admitUnrestored(s, m.ID); err != nil {
		return false, err
	}
	first, err = c.register(s, m, true)
	if err == nil {
		c.self = &m
	}
	return first, err
}

// register makes this session own m's ephemeral znode. It writes nothing if all
// is as it should be.
//
// Only a process that is starting replaces another's registration by the same
// folder. If two run on copies of one folder, the earlier one thus reports the
// later, and they do not take turns.
func (c *client) register(s session, m Member, starting bool) (first bool, err error) {
	stored, topologyZ, err := c.readTopology(s)
	if err != nil {
		return false, err
	}
	// Every registration writes the node's record. Reading it before the
	// ephemeral makes its version guard both.
	nodePath, alivePath := child(c.paths.nodes(c.pinned), m.ID), child(c.paths.alive(c.pinned), m.ID)
	node, nodeZ, err := read[nodeRecord](s, nodePath)
	if err != nil {
		return false, err
	}
	holder, aliveZ, err := read[aliveRecord](s, alivePath)
	if err != nil {
		return false, err
	}
	folders := node.Folders
	if !nodeZ.exists {
		folders = c.nodes[m.ID].Folders
	}
	if err := folders.Admit(m.ID, m.Folder); err != nil {
		return false, err
	}
	if aliveZ.exists && holder.Process != c.process && (!starting || holder.Folder != m.Folder) {
		return false, fault.New(ErrIDInUse, "node id %d is in use by another process, at %q with folder %q; this one is at %q with folder %q",
			m.ID, holder.PeerAddr, holder.Folder, m.PeerAddr, m.Folder)
	}
	want := newNodeRecord(m, folders.with(m.Folder, stored.Revision))
	alive := aliveRecord{Process: c.process, Folder: m.Folder, PeerAddr: m.PeerAddr, Report: *c.report.Load()}
	first = want.First == m.Folder
	if aliveZ.ours && reflect.DeepEqual(node, want) {
		if data := encode(alive); !bytes.Equal(data, aliveZ.data) {
			err = s.commit(op{kind: opSet, path: alivePath, data: data, version: aliveZ.version})
		}
		return first, err
	}
	write := op{kind: opCreate, path: nodePath, data: encode(want)}
	if nodeZ.exists {
		write.kind, write.version = opSet, nodeZ.version
	}
	ops := []op{{kind: opCheck, path: c.paths.topology(), version: topologyZ.version}, write}
	if aliveZ.exists { // replaced in one step, so that the node never looks dead
		ops = append(ops, op{kind: opDelete, path: alivePath, version: aliveZ.version})
	}
	if err := s.commit(append(ops, op{kind: opCreateEphemeral, path: alivePath, data: encode(alive)})...); err != nil {
		return false, err
	}
	return first, nil
}
