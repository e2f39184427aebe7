package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

// retryLookup is how long a request that finds no room looks for an earlier attempt.
const retryLookup = 100 * time.Millisecond

// planners plan an encoded command of each built-in service.
var planners = map[string]func(command.Layout, []byte) (command.Plan, error){
	topology.StoreService: planStore,
	topology.LogService:   logcmd.PlanEncoded,
}

func planStore(l command.Layout, encoded []byte) (command.Plan, error) {
	if storecmd.IsLease(encoded) {
		return storecmd.PlanEncodedLease(l, encoded)
	}
	return storecmd.PlanEncoded(l, encoded)
}

// vet checks a request's encoded commands by a layout, and returns the plan of them all. No replica
// of a built-in service may meet a client's bytes unchecked: one that claims a newer format would stop it.
func vet(layout command.Layout, r replica.Request) (command.Plan, error) {
	parts, readOnly := r.Partitions, r.ReadOnly
	all, planner := command.Plan{Partitions: parts, Epoch: r.Epoch, ReadOnly: readOnly}, planners[layout.Name]
	if planner == nil {
		if readOnly { // take a query to return one value from each partition, and a write none
			all.Oversize = len(r.Commands) * len(parts) * layout.Limits.Message
		}
		return all, checkOwners(layout, parts)
	}
	for i, cmd := range r.Commands {
		plan, err := planner(layout, cmd)
		switch {
		case errors.Is(err, fault.ErrUnavailable):
			return all, err
		case err != nil:
		case readOnly && !plan.ReadOnly:
			err = errors.New("it writes, but was sent as a query")
		case plan.Separable && len(parts) == 1 && slices.Contains(plan.Partitions, parts[0]):
		case !slices.Equal(plan.Partitions, parts):
			err = fmt.Errorf("it belongs to partitions %v, not %v", plan.Partitions, parts[:min(len(parts), 16)])
		}
		if err != nil {
			return all, fault.New(fault.ErrInvalid, "command %d: %v", i, err)
		}
		if err := all.Add(plan); err != nil {
			return all, err
		}
	}
	return all, nil
}

// checkOwners refuses a partition that owns no keys, which no wait for a later table would mend.
func checkOwners(layout command.Layout, parts []int) error {
	for _, p := range parts {
		if layout.Owners != nil && !layout.Owners.Map.Owns(p) {
			return fault.New(fault.ErrInvalid, "%s partition %d owns no keys in epoch %d", layout.Name, p, layout.Epoch())
		}
	}
	return nil
}

// checkRoom refuses a valid write that was sent to several partitions if one of them lacks room.
// Replicas cannot unless they vote on it, since each would decide by itself.
func (c *serviceCall) checkRoom(r replica.Request) (err error) {
	switch {
	case c.layout.Name == topology.StoreService && c.layout.Quota > 0:
		err = c.checkQuota(r)
	case c.layout.Name == topology.LogService:
		err = c.checkLogs(r)
	}
	if errors.Is(err, fault.ErrFull) && r.Number > 0 && c.hasRun(r) { // it has taken the room itself
		return nil
	}
	return err
}

// hasRun reports whether a partition soon says that it has run an earlier attempt at a write.
func (c *serviceCall) hasRun(r replica.Request) bool {
	asked := r.Partitions[:1]
	if c.layout.Epoch() > 0 { // that attempt may have been routed otherwise
		asked = c.layout.IDs()
	}
	ctx, cancel := context.WithTimeout(c.bounded(), retryLookup)
	defer cancel()
	var ran atomic.Bool
	var asking sync.WaitGroup
	replicas := c.replicas()
	for _, p := range asked {
		asking.Go(func() {
			_, err := replicas.Fetch(ctx, r.Service, p, r.Session, r.Number)
			if err == nil || errors.Is(err, replica.ErrRerouted) || errors.Is(err, fault.ErrResultGone) {
				ran.Store(true)
				cancel()
			}
		})
	}
	asking.Wait()
	return ran.Load()
}

// checkQuota has the partitions vote on those txns of a request that are in format 2, whose bytes
// it replaces. A client cannot be left to ask for that, since the quota may be newer than it knows.
func (c *serviceCall) checkQuota(r replica.Request) error {
	all, usage := storecmd.Command{Kind: storecmd.Txn}, storecmd.Command{Kind: storecmd.Usage}
	for i, command := range r.Commands {
		if storecmd.IsLease(command) {
			continue
		}
		cmd, err := storecmd.Decode(command)
		if err != nil {
			return err
		}
		switch {
		case cmd.NeedsVotes() || !cmd.Grows():
		case cmd.Format2:
			cmd.CheckQuota = true
			r.Commands[i] = cmd.Encode()
		default:
			all.Ops = append(all.Ops, cmd.Ops...)
		}
	}
	if !all.Grows() {
		return nil
	}
	results, err := c.readEach(r, usage.Encode())
	if err != nil {
		return err
	}
	u, err := usage.Answer(resultsOf(0, results))
	if slices.ContainsFunc(u.Usage, func(p storecmd.PartitionUsage) bool { return !all.Fits(c.layout.Service, p) }) {
		return storecmd.Full.Err("", 0)
	}
	return err
}

func (c *serviceCall) checkLogs(r replica.Request) error {
	var usages []logcmd.Command
	var queries [][]byte
	named := 0
	for _, command := range r.Commands {
		cmd, err := logcmd.Decode(command)
		if err != nil {
			return err
		}
		if n := len(usages); n == 0 || !slices.Equal(usages[n-1].Logs, cmd.Logs) {
			usage := logcmd.Command{Kind: logcmd.Usage, Logs: cmd.Logs}
			usages, queries = append(usages, usage), append(queries, usage.Encode())
			named += len(cmd.Logs)
		}
	}
	results, err := c.readEach(r, queries...)
	for i := 0; err == nil && i < len(usages); i++ {
		var u logcmd.Result
		u, err = usages[i].Answer(resultsOf(i, results))
		// Each answer leaves out the logs that the request's other commands would make.
		if err == nil && len(usages) > 1 && u.Logs+uint64(named) > logcmd.MaxLogs {
			err = fault.New(fault.ErrFull, "together these appends may pass a partition's limit of %d logs; send them one by one", logcmd.MaxLogs)
		}
	}
	return err
}
