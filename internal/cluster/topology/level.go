package topology

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// A Level is a cluster's feature level. It names the formats that nodes may write and
// send, so it is raised only once every node can read them, and it never falls. Zero
// stands for the first level.
//
// A level is also the format version of what holds it: a stored cluster file, its znode,
// a data folder, an archive and a connection. Every build checks those versions, so one
// that cannot serve the level refuses all of them.
type Level uint8

// The levels. docs/upgrading.md says what each brings.
const (
	Level1 Level = 1
	Level2 Level = 2

	// NewestLevel is the highest that this build serves.
	NewestLevel = Level2
)

// Number returns l, or Level1 for zero.
func (l Level) Number() Level { return max(l, Level1) }

// Require is the one way to refuse what a cluster at level l cannot have yet. Unless l is
// at least needed, it returns a fault.ErrInvalid that names the feature and the remedy.
func (l Level) Require(needed Level, feature string) error {
	if l.Number() >= needed {
		return nil
	}
	return fault.New(fault.ErrInvalid, "%s needs feature level %d, and the cluster is at level %d; once every node runs this mrpd, run `mrpd cluster upgrade`",
		feature, needed, l.Number())
}

// Raised returns a Clone that is at level, unless c is at a higher one.
func (c *Cluster) Raised(level Level) *Cluster {
	raised := c.Clone()
	if level > c.Level.Number() {
		raised.Level = level
	}
	return raised
}

// CheckLevel refuses the first setting of c that a cluster at level cannot have.
func (c *Cluster) CheckLevel(level Level) error {
	beyond := c.Within(level).Differences(c)
	if len(beyond) == 0 {
		return nil
	}
	return level.Require(Level2, fmt.Sprintf("%s: %s", beyond[0].Section, beyond[0].Key))
}

// Within returns a Clone without the settings that a cluster at level cannot have.
func (c *Cluster) Within(level Level) *Cluster {
	within := c.Clone()
	if level >= Level2 {
		return within
	}
	for i := range within.Rings {
		within.Rings[i].Strict, within.Rings[i].Name = false, ""
	}
	for i := range within.Services {
		s := &within.Services[i]
		s.Strict = false
		if s.setsHistory() {
			s.History = DefaultHistory
		}
	}
	return within
}
