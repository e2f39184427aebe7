package replica

import (
	"fmt"
	"strings"

	"github.com/mrpd/mrpd/internal/recovery"
)

// trouble says why a replica that has a feed cannot go on, if it cannot.
func (c *Core) trouble(heldTooLong bool) string {
	name, missing, outdated := c.layout.name, c.executor.Missing(), c.outdatedTrouble()
	switch id, why := c.feed.Trouble(); {
	case c.executor.Dropped():
		return name + " has been removed from its service"
	case strings.HasPrefix(why, "no "):
		return fmt.Sprintf("%s is waiting for ring %d, which has %s", name, id, why)
	case outdated != "":
		return outdated
	case why != "":
		return fmt.Sprintf("%s is waiting for ring %d: %s", name, id, why)
	case c.feed.voting.longerThan(c.cfg.GiveUp, c.now):
		return c.votingTrouble()
	case len(missing) > 0 && heldTooLong:
		return fmt.Sprintf("%s is waiting for partition %d, on nodes %v, to reach a command that spans both", name, missing[0], c.layout.replicas(missing[0]))
	case c.budget().starved():
		return fmt.Sprintf("%s cannot go on, because the disk of node %d is full", name, c.cfg.Self)
	case c.feed.readErr != nil:
		return fmt.Sprintf("%s cannot read its log: %v", name, c.feed.readErr)
	}
	return ""
}

// problem says why the replica takes no requests, or is empty if it does.
func (c *Core) problem() string {
	if c.feed == nil {
		return c.recovery.Problem()
	}
	return c.feed.trouble
}

// Route says where a node that has this replica should get the partition's results.
// If local is false and refusal is empty, it should ask the peers.
func (c *Core) Route() (local bool, refusal string) {
	if c.Phase() != recovery.Serving && c.recovery.AnotherServes() {
		return false, ""
	}
	refusal = c.problem()
	return refusal == "", refusal
}

var states = [...]State{
	recovery.Loading: Recovering, recovery.Choosing: Recovering, recovery.Fetching: Recovering,
	recovery.Replaying: Replaying, recovery.Serving: Serving, recovery.Stopped: Stopped,
}

// Status describes the replica, all but its TrimPoints.
func (c *Core) Status() Status {
	checkpoint, at := c.recovery.Trusted(), c.executor.Position()
	s := Status{
		Service: c.cfg.Service, Partition: c.cfg.Partition, State: states[c.Phase()], Problem: c.problem(), Alarms: c.recovery.Alarms(),
		Applied: at, Load: c.executor.Load(), Checkpoint: checkpointStatus(checkpoint), CheckpointBytes: checkpoint.Size(),
	}
	if checkpoint.Exists() {
		s.CheckpointAge = c.recovery.Age()
	}
	if c.recovery.Hopeless() {
		s.State = Stopped
	}
	if image := c.executor.Image(); image != nil {
		s.Sessions, s.Movable = image.Sessions(), c.executor.Movable()
		s.SavedSinceSwitch = c.layout.Compare(checkpoint.Position, c.executor.Switched()) >= 0
	}
	s.Owners = c.executor.Table()
	for _, id := range c.layout.rings {
		s.AppliedTuple = append(s.AppliedTuple, RingSlot{id, c.layout.Through(at, id)})
		s.CheckpointTuple = append(s.CheckpointTuple, RingSlot{id, c.layout.Through(checkpoint.Position, id)})
	}
	for _, id := range c.layout.replicas(c.cfg.Partition) {
		if r, fresh := c.recovery.Peers().Last(c.now, id); id != c.cfg.Self {
			s.Peers = append(s.Peers, PeerStatus{id, fresh, states[r.Phase], r.Applied, checkpointStatus(r.Checkpoint)})
		}
	}
	return s
}

func checkpointStatus(c recovery.Checkpoint) CheckpointStatus {
	return CheckpointStatus{c.Position, c.HashText()}
}
