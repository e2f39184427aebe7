// Package verify puts a live cluster under a concurrent workload, and checks order,
// exactly-once and linearizability from what its clients see.
//
// Each workload runs in rounds. A round is some requests, then a reading of what they
// left, then a check, after which its history is dropped. So memory and checking time
// do not grow with the length of a run.
package verify

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// The ways in which a run fails, for errors.Is.
var (
	ErrViolation    = errors.New("violation")
	ErrInconclusive = errors.New("inconclusive") // nothing wrong was seen, but too little was seen
)

// MaxCallers bounds Config.Callers: checking time can double with each.
const MaxCallers = 12

// MinRate is the lowest Config.Rate for each caller, at which it still has a turn in each round.
const MinRate = 2 * burst / int(roundTime/time.Second)

// Config configures a run. Durations must be above zero.
type Config struct {
	// Client is the pattern for one client for each address, which starts at that one.
	Client client.Config
	// Groups are the plain groups to multicast to, if any.
	Groups []uint32

	Callers  int           // concurrent requests in each workload
	Rate     int           // requests a second in each workload; 0 for no limit
	Duration time.Duration // after which no round begins
	Timeout  time.Duration // of a request
	Patience time.Duration // for the cluster to answer at the end of a round, and for a check

	// Progress is called after each round that passes, one call at a time. It may be nil.
	Progress func(Tally)
	// Skipped is told of each workload that the cluster cannot run, and why. It may be nil.
	Skipped func(why error)
}

// A Tally counts what one workload has checked.
type Tally struct {
	Workload   string `json:"workload"` // such as "store", "log" or "multicast"
	Rounds     int    `json:"rounds"`
	Operations int    `json:"operations"` // answered
	Writes     int    `json:"writes"`     // among those
	Spanning   int    `json:"spanning"`   // among those, commands for several partitions
	Unknown    int    `json:"unknown"`    // writes that may or may not have taken effect
	Failed     int    `json:"failed"`     // requests that had no effect
}

// A workload is the requests of one kind, and what is expected of their answers.
type workload interface {
	// begin prepares a round.
	begin(ctx context.Context, round int) error
	// request makes one request and records it. Only it is called concurrently.
	request(ctx context.Context, caller int) (effect, error)
	// finish reads what the round has left, and checks the round.
	finish(ctx context.Context) error
	// clean removes what the run has left.
	clean(ctx context.Context) error
}

// An effect is what a request set out to do.
type effect struct{ write, spanning bool }

type run struct {
	Config
	prefix  string         // of each key, log and message
	level   topology.Level // the cluster's, at the start
	clients []*client.Client
	mu      sync.Mutex    // for Progress
	ticks   atomic.Uint64 // for spans

	lockClients []*client.Client // so that no renewal waits behind another workload's requests
}

// Run checks the store and the log, if the cluster has them, and cfg.Groups. When ctx
// ends it finishes the rounds in progress, as it does after cfg.Duration. It returns
// the tallies with or without an error.
func Run(ctx context.Context, cfg Config) ([]Tally, error) {
	r := &run{Config: cfg, prefix: "mrpd-verify/" + strings.ToLower(rand.Text()[:10]) + "/"}
	status, err := r.status(ctx)
	if err != nil {
		return nil, err
	}
	r.level = topology.Level(status.Level)
	for i := range cfg.Client.Addrs {
		each := cfg.Client
		each.ClusterID = status.ClusterID // each starts at another node, and all must mean one cluster
		each.Addrs = slices.Concat(each.Addrs[i:], each.Addrs[:i])
		for _, clients := range [...]*[]*client.Client{&r.clients, &r.lockClients} {
			c, err := client.New(each)
			if err != nil {
				return nil, err
			}
			defer c.Close()
			*clients = append(*clients, c)
		}
	}
	workloads, tallies, err := r.survey(status)
	if err != nil {
		return nil, err
	}

	ctx, stop := context.WithTimeout(ctx, cfg.Duration)
	defer stop()
	errs := make([]error, len(workloads))
	var running sync.WaitGroup
	for i, w := range workloads {
		running.Go(func() {
			if errs[i] = r.drive(ctx, w, &tallies[i]); errs[i] != nil {
				errs[i] = fmt.Errorf("%s: %w", tallies[i].Workload, errs[i])
				stop()
			}
		})
	}
	running.Wait()
	if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, ErrViolation) }); i > 0 {
		errs[0], errs[i] = errs[i], errs[0]
	}
	return tallies, errors.Join(errs...)
}

// status returns the view of the first node that answers.
func (r *run) status(ctx context.Context) (*client.Status, error) {
	c, err := client.New(r.Client)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	return c.Status(ctx)
}

// survey returns the workloads that suit the cluster.
func (r *run) survey(status *client.Status) (workloads []workload, tallies []Tally, err error) {
	if len(status.Rings) == 0 {
		return nil, nil, fmt.Errorf("node %d has not joined a cluster: %s", status.Node, strings.Join(status.Problems, "; "))
	}
	add := func(name string, w workload) {
		workloads, tallies = append(workloads, w), append(tallies, Tally{Workload: name})
	}
	has := func(kind string) bool {
		return slices.ContainsFunc(status.Rings, func(ring client.RingStatus) bool { return ring.Kind == kind })
	}
	if has(topology.StoreService) {
		add(topology.StoreService, newStoreWorkload(r))
	}
	if has(topology.StoreService) && r.hasLevel2(status, "the bank workload") {
		add("bank", newBankWorkload(r))
	}
	if has(topology.StoreService) && r.hasLevel2(status, "the watch workload") {
		add("watch", newWatchWorkload(r))
	}
	if has(topology.StoreService) && r.hasLevel2(status, "the lock workload") && r.hasLeases() {
		add("lock", newLockWorkload(r))
	}
	if has(topology.LogService) {
		add(topology.LogService, newLogWorkload(r))
	}
	for _, g := range r.Groups {
		if !slices.ContainsFunc(status.Rings, func(ring client.RingStatus) bool { return ring.ID == g && ring.Kind == "plain" }) {
			return nil, nil, fmt.Errorf("the cluster has no plain group %d; 'mrpd status' lists its rings", g)
		}
	}
	if len(r.Groups) > 0 {
		add("multicast", newMulticastWorkload(r, status))
	}
	if has(topology.StoreService) && r.hasLevel2(status, "the revisions workload") {
		add("revisions", newRevisionWorkload(r, status))
	}
	if len(workloads) == 0 {
		return nil, nil, errors.New("there is nothing to check: the cluster has no store and no log, and no group is named")
	}
	return workloads, tallies, nil
}

// hasLevel2 reports whether the cluster is at feature level 2. If not, it says that a workload is skipped.
func (r *run) hasLevel2(status *client.Status, workload string) bool {
	err := topology.Level(status.Level).Require(topology.Level2, workload)
	if err != nil && r.Skipped != nil {
		r.Skipped(err)
	}
	return err == nil
}

// client returns a caller's client.
func (r *run) client(caller int) *client.Client { return r.clients[caller%len(r.clients)] }
