package test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

func TestDamagedFiles(t *testing.T) {
	t.Parallel()
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"Folder":   damageEach("", `/identity$`, `/marks$`, `/cluster$`),
		"Journal":  damageEach("", `/journal/\d[^/]*$`, `/disk\.journal\.reach$`),
		"Replicas": damageEach("", `/store-0/checkpoint$`, `/log-0/checkpoint$`, `/log-0/files/`),
		"Badger":   damageEach("badger", `/sync/MANIFEST$`, `/sync/KEYREGISTRY$`, `/sync/.*\.sst$`, `/sync/.*\.vlog$`, `/sync\.commits$`),
	})
}

// withEngine prepares a small cluster. If an engine is named, it is at feature level 1,
// where the name counts.
func withEngine(t *testing.T, zk *zktest.Server, engine string) *scenario {
	if engine == "" {
		return newScenario(t, zk, small)
	}
	old := releasedBinary(t)
	s := newScenario(t, zk, small, "--engine", engine)
	_, err := old.Run(s.ctx, nil, "cluster", "apply", filepath.Join(root, small), "--zookeeper", s.ZooKeeper())
	s.must(err)
	return s
}

// Each of harms damages a file at an offset.
var harms = []struct {
	name string
	do   func(path string, data []byte, at int) error
}{
	{"flip", func(path string, data []byte, at int) error {
		data[at] ^= 0x10
		return os.WriteFile(path, data, 0o600)
	}},
	{"cut", func(path string, _ []byte, at int) error { return os.Truncate(path, int64(at)) }},
	{"delete", func(path string, _ []byte, _ int) error { return os.Remove(path) }},
}

// damageEach does each harm to a file of each kind on node 3, one at a time.
func damageEach(engine string, kinds ...string) func(*testing.T, *zktest.Server) {
	return func(t *testing.T, zk *zktest.Server) {
		r := &records{scenario: withEngine(t, zk, engine)}
		r.must(r.Up(r.ctx))
		n := r.Node(3)
		for _, kind := range kinds {
			for _, harm := range harms {
				r.add(3, 1)
				r.must(r.Only(3).WaitStatus(r.ctx, checkpointed))
				r.must(n.Terminate(r.ctx))
				path, err := largestFile(n.Dir, kind)
				r.must(err)
				if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
					t.Fatalf("others may use %s (%v)", path, err)
				}
				data, err := os.ReadFile(path)
				r.must(err)
				at := bytes.Index(data, []byte(recordMark)) // a record, if it holds any
				if at < 0 {
					at = len(bytes.TrimRight(data, "\x00")) / 2
				}
				r.must(harm.do(path, data, at))

				started := r.startsOrStops(n)
				t.Logf("%s %s: the node starts: %v", harm.name, path[len(n.Dir):], started)
				if !started {
					wantFailure(t, n.Wait(r.ctx), n.Dir, "empty")
					r.must(errors.Join(n.Wipe(), n.Start()))
				}
				r.want(3)
				r.must(r.WaitJoined(r.ctx))
			}
		}
		r.must(r.Node(1).Kill()) // so that the repaired node's vote is needed
		r.add(3, 1)
		r.want(3)
	}
}

// largestFile returns the largest file under dir whose path matches.
func largestFile(dir, pattern string) (largest string, err error) {
	re, size := regexp.MustCompile(pattern), int64(0)
	err = filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() && info.Size() > size && re.MatchString(path) {
			largest, size = path, info.Size()
		}
		return err
	})
	if err == nil && largest == "" {
		err = errors.New("no file matches " + pattern)
	}
	return largest, err
}

// startsOrStops starts a node, and reports whether it joins rather than exits.
func (s *scenario) startsOrStops(n *harness.Node) bool {
	s.t.Helper()
	s.must(n.Start())
	s.must(harness.Eventually(s.ctx, func() error {
		if n.Running() && !strings.Contains(n.Stderr(), "msg=joined") {
			return errors.New("the node has neither joined nor exited")
		}
		return nil
	}))
	return n.Running()
}

// checkpointed accepts the status of a node whose replicas each have a checkpoint.
func checkpointed(s *client.Status) error {
	for _, r := range s.Replicas {
		if r.CheckpointHash == "" {
			return errors.New("the " + r.Service + " has no checkpoint")
		}
	}
	if len(s.Replicas) == 0 {
		return errors.New("it shows no replica")
	}
	return nil
}
