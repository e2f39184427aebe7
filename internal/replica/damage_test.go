package replica

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
)

const oneLog = `
rings: [{id: 21, acceptors: [1]}]
log:
  checkpoint_every: 200ms
  partitions: [{ring: 21, replicas: [3, 4, 5]}]
`

// spoil leaves node 3 with a bad segment, node 4 down, and node 5 empty and fetching. It
// returns once node 3 has taken its checkpoint back, with the segment's path and bytes.
func spoil(t *testing.T, damage func(*testing.T, string)) (_ *cluster, path string, sound []byte) {
	c := newCluster(t, oneLog)
	c.tuning.Retry = 25 * time.Millisecond
	c.startAll()
	c.appendTo(3, "old")
	c.agree()
	c.awaitTrimmed(RingSlot{Ring: 21}, 1)
	c.stop(4, 5)
	must(t, os.RemoveAll(c.folder(5, "replicas")))
	path = segment(t, c, 3)
	sound, err := os.ReadFile(path)
	must(t, err)
	damage(t, path)
	c.start(5)
	c.until(func() error {
		own, seen := c.status(3, "log", 0), c.status(5, "log", 0).Peers[0]
		return expect(!own.Durable() && strings.Contains(strings.Join(own.Alarms, ""), filepath.Base(path)) && seen.Up && seen.Checkpoint.Hash == "",
			"node 3 has %+v, and node 5 has heard %+v", own, seen)
	})
	return c, path, sound
}

func (c *cluster) appendTo(via topology.NodeID, log string) {
	c.t.Helper()
	_, err := c.caller(via, "log").log(logcmd.Command{Kind: logcmd.Append, Logs: []string{log}, Value: []byte(log)})
	must(c.t, err)
}

func (c *cluster) wantEntry(via topology.NodeID, log string) {
	c.t.Helper()
	r, err := c.caller(via, "log").log(logcmd.Command{Kind: logcmd.Read, Logs: []string{log}})
	if err != nil || len(r.Values) != 1 || string(r.Values[0]) != log {
		c.t.Errorf("node %d reads %+v, %v from log %q", via, r, err, log)
	}
}

func TestASegmentDamagedAtItsSourceIsFetchedFromAPeer(t *testing.T) {
	for name, damage := range map[string]func(*testing.T, string){
		"flipped":   flip,
		"cut short": func(t *testing.T, path string) { must(t, os.Truncate(path, 20)) },
		"deleted":   func(t *testing.T, path string) { must(t, os.Remove(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			c, path, sound := spoil(t, damage)
			c.start(4)
			c.agree()
			if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, sound) {
				t.Errorf("node 3 has %q, %v; want %q", got, err, sound)
			}
			c.wantEntry(3, "old")
			c.wantEntry(5, "old")
			c.noAlarms()
		})
	}
}

func TestTheOnlyStateIsKeptThoughASegmentIsDamaged(t *testing.T) {
	c, path, _ := spoil(t, flip)
	c.appendTo(3, "new")
	c.wantEntry(3, "new")

	file, err := os.OpenFile(path, os.O_RDWR, 0) // an operator mends it
	must(t, err)
	defer file.Close()
	sound, err := os.ReadFile(segment(t, c, 4))
	must(t, err)
	_, err = file.WriteAt(sound, 0)
	must(t, err)
	c.ready(5)
	c.wantEntry(5, "old")
	c.wantEntry(5, "new")
}

func TestAFolderDeletedUnderAReplicaIsFetchedAgain(t *testing.T) {
	c := startCluster(t, apart)
	client := c.caller(3, "store")
	client.add("a", "z")
	c.agree()
	must(t, os.RemoveAll(c.folder(5, "replicas", "store-1")))
	client.add("z")
	c.wantValue(5, "z", 2)
	c.agree()
	c.noAlarms()
}

func TestADamagedFolderIsNotReplacedByACheckpointThatIsTooOld(t *testing.T) {
	c := startCluster(t, oneLog)
	c.appendTo(3, "old")
	c.agree()
	behind := c.status(5, "log", 0).CheckpointTuple[0]
	c.stop(5)
	c.appendTo(3, "new")
	c.awaitTrimmed(behind, 1)
	c.stop(3, 4)
	must(t, os.RemoveAll(c.folder(4, "replicas")))
	path := segment(t, c, 3)
	must(t, os.Rename(path, c.folder(3, "aside")))
	c.start(3, 4, 5)
	c.until(func() error {
		s := c.status(3, "log", 0)
		return expect(s.State == Stopped && strings.Contains(s.Problem, filepath.Base(path)), "got %+v", s)
	})
	must(t, os.Rename(c.folder(3, "aside"), path))
	c.ready(3, 4, 5)
	c.wantEntry(5, "new")
}

func TestDamageInASealedSegmentIsRepairedThoughNobodyReadsIt(t *testing.T) {
	c := newCluster(t, oneLog)
	c.tuning.ScrubRate = 1 << 30
	c.startAll()
	c.appendTo(3, "old")
	c.agree()
	path := segment(t, c, 3)
	// One value in 33 logs seals the segment, and a start does not read a sealed one.
	fill := logcmd.Command{Kind: logcmd.Append, Value: make([]byte, 1<<20-4096)}
	for i := range 33 {
		fill.Logs = append(fill.Logs, strconv.Itoa(i))
	}
	_, err := c.caller(3, "log").log(fill)
	must(t, err)
	c.appendTo(3, "new")
	c.agree()
	c.stop(3)
	sound, err := os.ReadFile(path)
	must(t, err)
	spoiled := bytes.Clone(sound)
	spoiled[len(spoiled)/2] ^= 1
	must(t, os.WriteFile(path, spoiled, 0o600))

	c.start(3)
	before, err := os.Stat(path)
	must(t, err)
	c.until(func() error {
		now, err := os.Stat(path)
		return expect(err == nil && !os.SameFile(before, now), "the file has not been replaced: %v", err)
	})
	c.agree()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, sound) {
		t.Errorf("the file is not as it was: %v", err)
	}
	c.wantEntry(3, "old")
	c.noAlarms()
}
