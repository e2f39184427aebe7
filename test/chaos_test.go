package test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/test/compose"
)

var (
	chaosTime = flag.Duration("chaos", time.Hour, "how long BenchmarkChaos makes faults")
	chaosSeed = flag.Uint64("seed", 0, "the seed of BenchmarkChaos's schedule; 0 for a new one")
	chaosOnly = flag.String("faults", "", "a regular expression for the kinds of fault in BenchmarkChaos")
	chaosRate = flag.Int("rate", 24, "requests a second in each of BenchmarkChaos's workloads")
)

const zooKeeper = "zookeeper"

// A blow is something done to some containers, and later undone.
type blow struct {
	verb    string
	targets []string
	from    []string // the other ends of links
}

func (b blow) String() string {
	text := b.verb + " " + strings.Join(b.targets, ",")
	if len(b.from) > 0 {
		text += " from " + strings.Join(b.from, ",")
	}
	return text
}

// faults returns each kind of fault, for the nodes in some order. Its blows fall in turn.
func faults(a, b, c string) map[string][]blow {
	on := func(verb string, targets ...string) blow { return blow{verb: verb, targets: targets} }
	link := func(verb, target string, from ...string) blow { return blow{verb, []string{target}, from} }
	return map[string][]blow{
		"kill one":                   {on("kill", a)},
		"kill two":                   {on("kill", a), on("kill", b)},
		"kill all":                   {on("kill", a, b, c)},
		"kill all and ZooKeeper":     {on("kill", a, b, c, zooKeeper)},
		"kill ZooKeeper, then one":   {on("kill", zooKeeper), on("kill", a)},
		"stop one":                   {on("stop", a)},
		"wipe one":                   {on("wipe", a)},
		"freeze one":                 {on("freeze", a)},
		"freeze two":                 {on("freeze", a), on("freeze", b)},
		"freeze all":                 {on("freeze", a, b, c)},
		"freeze ZooKeeper":           {on("freeze", zooKeeper)},
		"freeze one, kill another":   {on("freeze", a), on("kill", b)},
		"isolate one":                {link("cut", a, b, c, zooKeeper)},
		"isolate each":               {link("cut", a, b, c), link("cut", b, c)},
		"isolate ZooKeeper":          {link("cut", zooKeeper, a, b, c)},
		"cut a link":                 {link("cut", a, b)},
		"cut a link, kill the third": {link("cut", a, b), on("kill", c)},
		"one-way packets, one link":  {link("deafen", a, b)},
		"one-way packets, one node":  {link("deafen", a, b, c)},
		"one-way connections":        {link("bar", a, b, c)},
	}
}

// A chaos is a run of faults on the compose cluster.
type chaos struct {
	*compose.Project
	verifier verifier
	dir      string            // for logs
	logs     map[string]string // of the nodes, by container
}

// BenchmarkChaos is `make chaos`. The seed fixes the faults, their order and their
// lengths, but not the timing within the cluster.
func BenchmarkChaos(b *testing.B) {
	seed := *chaosSeed
	if seed == 0 {
		seed = 1 + rand.Uint64N(1e9)
	}
	only, err := regexp.Compile(*chaosOnly)
	must(b, err)
	chosen := slices.DeleteFunc(slices.Sorted(maps.Keys(faults("", "", ""))), func(kind string) bool { return !only.MatchString(kind) })
	if len(chosen) == 0 {
		b.Fatalf("no kind of fault matches %q", only)
	}
	dir, err := os.MkdirTemp("", "mrpd-chaos-")
	must(b, err)
	fmt.Printf("chaos for %v with SEED=%d; logs in %s\n", *chaosTime, seed, dir)
	// An interrupt ends the run after the fault in progress, so that its containers go too.
	wanted, stop := signal.NotifyContext(b.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	// The tag gives every node a wall clock that is wrong, and jumps.
	c := &chaos{Project: composeCluster(b, "test/testdata/chaos.yaml", "chaos").Project, dir: dir, logs: map[string]string{}}
	c.verifier = startVerifier(b, dir, c.Addrs(), "--group", "1,2,3", "--timeout", "5s", "--rate", fmt.Sprint(*chaosRate))
	counts, began := map[string]int{}, time.Now()
	err = c.recovered(within(b, patience))
	random := rand.New(rand.NewPCG(seed, 0))
	var deck []string // every kind comes once before any comes again
	for err == nil && time.Since(began) < *chaosTime && wanted.Err() == nil {
		order := random.Perm(3)
		kinds := faults(compose.Service(uint32(order[0]+1)), compose.Service(uint32(order[1]+1)), compose.Service(uint32(order[2]+1)))
		if len(deck) == 0 {
			deck = slices.Clone(chosen)
			random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		// From less than a failover to more than acceptors keep their log for a silent replica.
		kind, length := deck[0], []time.Duration{200, 1000, 3000, 7000, 14000, 16000}[random.IntN(6)]*time.Millisecond
		fmt.Printf("%8v  %s: %v for %v\n", time.Since(began).Round(time.Second), kind, kinds[kind], length)
		deck, counts[kind] = deck[1:], counts[kind]+1
		err = c.suffer(b.Context(), kinds[kind], length)
	}
	end := within(b, 2*patience)
	if err == nil {
		err = c.verifier.Terminate(end)
	}
	if err == nil {
		err = c.WaitStatus(end, sameState)
	}
	if err != nil {
		c.saveStatus(end)
	}
	err = errors.Join(err, c.readLogs(end))
	c.printTally(counts, time.Since(began))
	if err != nil {
		b.Fatalf("%v\nSEED=%d; the logs are kept in %s", err, seed, dir)
	}
	must(b, os.RemoveAll(dir))
}

// suffer deals a fault's blows, undoes them, and waits for the cluster to recover.
func (c *chaos) suffer(ctx context.Context, blows []blow, length time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for _, b := range blows {
		if err := errors.Join(b.each(ctx, c.deal), pause(ctx, length/time.Duration(len(blows)))); err != nil {
			return fmt.Errorf("%v: %w", b, err)
		}
	}
	for _, b := range slices.Backward(blows) {
		if err := b.each(ctx, c.undo); err != nil {
			return fmt.Errorf("undoing %v: %w", b, err)
		}
	}
	return c.recovered(ctx)
}

// each runs f on all the targets at once.
func (b blow) each(ctx context.Context, f func(context.Context, blow, string) error) (err error) {
	errs := make(chan error)
	for _, target := range b.targets {
		go func() { errs <- f(ctx, b, target) }()
	}
	for range b.targets {
		err = errors.Join(err, <-errs)
	}
	return err
}

func (c *chaos) deal(ctx context.Context, b blow, target string) (err error) {
	switch b.verb {
	case "kill", "wipe":
		_, err = c.Docker(ctx, target, "kill")
	case "stop":
		_, err = c.Docker(ctx, target, "stop")
	case "freeze":
		_, err = c.Docker(ctx, target, "pause")
	case "cut":
		err = c.Cut(ctx, target, b.from...)
	case "deafen":
		err = c.Deafen(ctx, target, b.from...)
	case "bar":
		err = c.Bar(ctx, target, b.from...)
	}
	return err
}

func (c *chaos) undo(ctx context.Context, b blow, target string) (err error) {
	switch b.verb {
	case "kill", "stop":
		_, err = c.Docker(ctx, target, "start")
	case "wipe":
		if err = c.readLogs(ctx); err == nil { // the container's log goes with it
			err = c.Replace(ctx, target)
		}
	case "freeze":
		_, err = c.Docker(ctx, target, "unpause")
	default:
		err = c.Heal(ctx, target)
	}
	return err
}

// recovered waits until all is well again, and fails if anything has gone wrong on the way.
func (c *chaos) recovered(ctx context.Context) error {
	if err := c.verifier.progress(ctx, allWorkloads...); err != nil {
		return err
	}
	// Progress came first because asking is not free.
	err := c.WaitStatus(ctx, func(s *client.Status) error {
		if len(s.Problems) > 0 {
			return errors.Join(fmt.Errorf("it has problems: %q", s.Problems), pause(ctx, 300*time.Millisecond))
		}
		return serving(s)
	})
	if err == nil {
		err = c.WaitJoined(ctx)
	}
	for _, e := range c.Endpoints {
		if err != nil {
			return err
		}
		var restarts string
		if restarts, err = c.Inspect(ctx, compose.Service(e.ID), "{{.RestartCount}}"); err == nil && restarts != "0" {
			err = fmt.Errorf("node %d has exited by itself", e.ID)
		}
	}
	return errors.Join(err, c.readLogs(ctx))
}

// trouble matches a crash, an exit with an error, and a logged error. Each alarm is one
// of the last, such as state hashes that differ.
var trouble = regexp.MustCompile(`(?m)^(panic: |fatal error: |goroutine \d+ |mrpd: |\S+ level=ERROR ).*`)

// readLogs saves each container's log, and fails if a node's shows trouble.
func (c *chaos) readLogs(ctx context.Context) (err error) {
	for _, service := range []string{"node1", "node2", "node3", zooKeeper} {
		id, log, readErr := c.Log(ctx, service)
		if readErr != nil {
			err = errors.Join(err, readErr)
			continue
		}
		err = errors.Join(err, os.WriteFile(filepath.Join(c.dir, service+"-"+id+".log"), []byte(log), 0o600))
		if service == zooKeeper {
			continue
		}
		if line := trouble.FindString(strings.TrimPrefix(log, c.logs[id])); line != "" {
			err = errors.Join(err, fmt.Errorf("%s logged: %s", service, line))
		}
		c.logs[id] = log
	}
	return err
}

func (c *chaos) saveStatus(ctx context.Context) {
	for _, e := range c.Endpoints {
		out, err := mrpd.Run(ctx, nil, "status", "--json", "--addr", e.ClientAddr)
		if err != nil {
			out = err.Error()
		}
		_ = os.WriteFile(filepath.Join(c.dir, compose.Service(e.ID)+"-status.json"), []byte(out), 0o600) // the run has failed anyway
	}
}

func (c *chaos) printTally(counts map[string]int, took time.Duration) {
	total, transfers := 0, 0
	for _, kind := range slices.Sorted(maps.Keys(counts)) {
		fmt.Printf("%6d  %s\n", counts[kind], kind)
		total += counts[kind]
	}
	for _, log := range c.logs {
		transfers += strings.Count(log, `msg="fetching a checkpoint"`)
	}
	fmt.Printf("%6d  faults in %v, and %d fetches of a checkpoint\n", total, took.Round(time.Second), transfers)
	tallies := c.verifier.tallies()
	for _, w := range allWorkloads {
		t := tallies[w]
		fmt.Printf("%s: checked %d operations (%d writes, %d across partitions) in %d rounds; %d unknown, %d failed\n",
			w, t.Operations, t.Writes, t.Spanning, t.Rounds, t.Unknown, t.Failed)
	}
}
