package registry

import (
	"context"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fsutil"
)

// A Local is a stand-in for ZooKeeper within one process. What is not ephemeral
// is kept in one file. The caller sees to it that a folder has one Local at a time.
type Local struct {
	file string

	mu       sync.Mutex
	tree     map[string]localNode
	sessions map[*localSession]bool
}

type localNode struct {
	data    []byte
	version int32
	owner   *localSession // nil unless ephemeral
}

// NewLocal loads the registry kept in dir, creating dir if need be.
func NewLocal(dir string) (*Local, error) {
	if err := fsutil.MkdirAll(dir); err != nil {
		return nil, err
	}
	l := &Local{file: filepath.Join(dir, "registry.json"), sessions: map[*localSession]bool{}}
	var err error
	if l.tree, err = loadTree(l.file); err != nil {
		return nil, err
	}
	return l, nil
}

// Open returns a handle for one node, with its View already filled in.
func (l *Local) Open() Registry {
	// Nothing here expires, so the timeout only covers a node that is just closing.
	c := newClient("the registry in "+l.file, defaultRoot, l.connect, Options{SessionTimeout: 250 * time.Millisecond})
	_ = c.do(context.Background(), func(session) error { return nil }) // waits for the first refresh
	return c
}

func (l *Local) connect(_ context.Context, wake func()) (session, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &localSession{l, wake}
	l.sessions[s] = true
	return s, nil
}

func (l *Local) wakeAll() {
	for s := range l.sessions {
		s.wake()
	}
}

type localSession struct {
	*Local
	wake func()
}

func (s *localSession) lasts() time.Duration { return 0 }

func (s *localSession) get(p string) (znode, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, ok := s.tree[p]
	return znode{exists: ok, data: n.data, version: n.version, ours: n.owner == s}, nil
}

func (s *localSession) children(parent string) ([]string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.tree[parent]; !ok {
		return nil, fmt.Errorf("%s: %w", parent, errMissing)
	}
	var names []string
	for p := range s.tree {
		if path.Dir(p) == parent {
			names = append(names, path.Base(p))
		}
	}
	return names, nil
}

func (s *localSession) commit(ops ...op) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := maps.Clone(s.tree)
	lasting := false
	for _, o := range ops {
		lasting = lasting || o.kind != opCreateEphemeral && next[o.path].owner == nil
		if !s.stage(next, o) {
			return errConflict
		}
	}
	if lasting {
		if err := saveTree(s.file, next); err != nil {
			return fmt.Errorf("saving the registry: %w", err)
		}
	}
	s.tree = next
	s.wakeAll()
	return nil
}

// stage does o to tree, and reports whether its conditions held.
func (s *localSession) stage(tree map[string]localNode, o op) bool {
	n, exists := tree[o.path]
	switch o.kind {
	case opCreate, opCreateEphemeral:
		created := localNode{data: o.data}
		if o.kind == opCreateEphemeral {
			created.owner = s
		}
		tree[o.path] = created
		_, hasParent := tree[path.Dir(o.path)]
		return !exists && (hasParent || path.Dir(o.path) == "/")
	case opSet:
		tree[o.path] = localNode{o.data, n.version + 1, n.owner}
	case opDelete:
		delete(tree, o.path)
	}
	return exists && n.version == o.version
}

func (s *localSession) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sessions, s)
	maps.DeleteFunc(s.tree, func(_ string, n localNode) bool { return n.owner == s })
	s.wakeAll()
}
