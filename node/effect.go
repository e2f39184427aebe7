package node

import (
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

// logEntryBytes is what a log's entry takes in a segment beyond its value, without links.
const logEntryBytes = 41

// effect says what a command may do to a disk. Any command of a user's own service may add
// to its state, for all that a node can tell.
func effect(service string, command []byte) replica.Effect {
	switch service {
	case topology.StoreService:
		if c, err := storecmd.DecodeLease(command); err == nil && c.Kind != storecmd.LeaseGrant {
			return replica.Effect{}
		}
		if c, err := storecmd.Decode(command); err == nil && !c.Grows() {
			return replica.Effect{}
		}
	case topology.LogService:
		if c, err := logcmd.Decode(command); err == nil && c.Kind == logcmd.Append {
			return replica.Effect{Growth: len(c.Logs) * (len(c.Value) + logEntryBytes)}
		} else if err == nil {
			return replica.Effect{Rewrites: c.Kind == logcmd.Trim}
		}
	}
	return replica.Effect{Growth: 1 + len(command)}
}
