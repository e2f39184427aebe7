package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/replica"
)

// retryLookup is how long a request that finds no room looks for an earlier attempt.
const retryLookup = 100 * time.Millisecond

// vet checks encoded commands for a built-in service. No replica may meet a client's
// bytes unchecked: one that claims a newer format would stop it.
func (c *serviceCall) vet(parts []int, readOnly bool, commands ...[]byte) error {
	var route func([]byte) (parts []int, reads, anyOf bool, err error)
	switch c.spec.Name {
	case topology.StoreService:
		route = c.routeStore
	case topology.LogService:
		route = c.routeLog
	default:
		return nil
	}
	for i, command := range commands {
		own, reads, anyOf, err := route(command)
		switch {
		case err != nil:
		case readOnly && !reads:
			err = errors.New("it writes, but was sent as a query")
		case anyOf && len(parts) == 1 && slices.Contains(own, parts[0]):
		case !slices.Equal(own, parts):
			err = fmt.Errorf("it belongs to partitions %v, not %v", own, parts[:min(len(parts), 16)])
		}
		if err != nil {
			return fault.New(fault.ErrInvalid, "command %d: %v", i, err)
		}
	}
	return nil
}

// routeStore and routeLog return a command's partitions, whether it only reads, and
// whether it may go to any one of them alone.
func (c *serviceCall) routeStore(command []byte) (parts []int, reads, anyOf bool, _ error) {
	cmd, err := storecmd.Decode(command)
	if err == nil {
		err = cmd.Validate(c.limits)
	}
	if err == nil {
		parts, err = cmd.Partitions(c.spec)
	}
	return parts, cmd.ReadOnly(), cmd.Kind == storecmd.Scan || cmd.Kind == storecmd.Usage, err
}

func (c *serviceCall) routeLog(command []byte) (parts []int, reads, anyOf bool, _ error) {
	cmd, err := logcmd.Decode(command)
	if err == nil {
		parts, err = cmd.Route(c.spec, c.limits)
	}
	return parts, cmd.ReadOnly(), cmd.Kind == logcmd.Usage, err
}

// checkRoom refuses a valid write that spans partitions if one of them lacks room.
// Replicas cannot, since each would decide by itself.
func (c *serviceCall) checkRoom(r replica.Request) (err error) {
	switch {
	case r.ReadOnly || len(r.Partitions) < 2:
	case c.spec.Name == topology.StoreService && c.spec.Quota > 0:
		err = c.checkQuota(r)
	case c.spec.Name == topology.LogService:
		err = c.checkLogs(r)
	}
	if errors.Is(err, fault.ErrFull) && r.Number > 0 {
		// It may be a retry, and have taken the room itself.
		ctx, cancel := context.WithTimeout(c.ctx, retryLookup)
		defer cancel()
		if _, missing := c.replicas().Fetch(ctx, r.Service, r.Partitions[0], r.Session, r.Number); missing == nil {
			return nil
		}
	}
	return err
}

func (c *serviceCall) checkQuota(r replica.Request) error {
	all, usage := storecmd.Command{Kind: storecmd.Txn}, storecmd.Command{Kind: storecmd.Usage}
	for _, command := range r.Commands {
		cmd, err := storecmd.Decode(command)
		if err != nil {
			return err
		}
		all.Ops = append(all.Ops, cmd.Ops...)
	}
	return c.readEach(r.Partitions, [][]byte{usage.Encode()}, func(_ int, result [][]byte) error {
		u, err := usage.Answer(result)
		if slices.ContainsFunc(u.Usage, func(p storecmd.PartitionUsage) bool { return !all.Fits(c.spec, p) }) {
			return storecmd.Full.Err("", 0)
		}
		return err
	})
}

func (c *serviceCall) checkLogs(r replica.Request) error {
	var usages []logcmd.Command
	var queries [][]byte
	for _, command := range r.Commands {
		cmd, err := logcmd.Decode(command)
		if err != nil {
			return err
		}
		if n := len(usages); n == 0 || !slices.Equal(usages[n-1].Logs, cmd.Logs) {
			usage := logcmd.Command{Kind: logcmd.Usage, Logs: cmd.Logs}
			usages, queries = append(usages, usage), append(queries, usage.Encode())
		}
	}
	return c.readEach(r.Partitions, queries, func(i int, result [][]byte) error {
		_, err := usages[i].Answer(result)
		return err
	})
}

// readEach runs queries on each partition by itself, all at once, and then hands
// visit each query's results, one for each partition.
func (c *serviceCall) readEach(parts []int, queries [][]byte, visit func(query int, results [][]byte) error) error {
	all, replicas := make([]replica.Results, len(parts)), c.replicas()
	reading, ctx := errgroup.WithContext(c.ctx)
	for i, p := range parts {
		reading.Go(func() (err error) {
			all[i], err = replicas.Read(ctx, c.spec.Name, p, queries)
			return err
		})
	}
	err := reading.Wait()
	for i := 0; err == nil && i < len(queries); i++ {
		err = visit(i, thriftio.Each(all, func(r replica.Results) []byte { return r[i] }))
	}
	return err
}
