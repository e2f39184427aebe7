package store

import (
	"bufio"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

const (
	victimEnv    = "STORE_TEST_VICTIM"
	victimWindow = 8    // Writes outstanding in each ring
	onlyOpen     = 1000 // a round in which the victim writes nothing
)

var victimModes = []topology.Storage{topology.Sync, topology.Sync, topology.Async}

func TestMain(m *testing.M) {
	var dir string
	var round uint64
	opts := withSegments
	if _, err := fmt.Sscanf(os.Getenv(victimEnv), "%q %s %d", &dir, &opts.Engine, &round); err == nil {
		panic(runVictim(dir, opts, round))
	}
	os.Exit(m.Run())
}

func victimRand(round uint64, ring int) *rand.Rand { return rand.New(rand.NewPCG(round, uint64(ring))) }

// runVictim writes to each ring, prints each acknowledgement, and reclaims space
// without pause, until it is killed.
func runVictim(dir string, opts Options, round uint64) error {
	fmt.Println("0 0")
	f, err := openFolder(dir, opts)
	if err != nil {
		return err
	}
	d, err := OpenDisk(f, "", opts)
	if err != nil {
		return err
	}
	failed := make(chan error)
	for ring, mode := range victimModes {
		acks := make(chan uint64, 1024)
		l, stored, err := d.Open(topology.RingID(ring+1), mode, func(id uint64, err error) {
			if err != nil {
				failed <- err
			}
			fmt.Println(ring, id)
			acks <- id
		})
		if err != nil {
			return err
		}
		if round == onlyOpen {
			continue
		}
		m := model{promise: stored.Promise, base: stored.Base, snapshot: stored.Snapshot}
		m.entries, _ = l.Read(m.base.Instance+1, endOfSeries, noLimit) // the parent has checked them
		go func() {
			rng := victimRand(round, ring)
			for id, acked := uint64(1), uint64(0); ; id++ {
				for id > acked+victimWindow {
					acked = <-acks
				}
				w := m.step(rng)
				w.ID = id
				l.Append(w)
			}
		}()
	}
	if opts.Engine != Badger { // the others free space at once
		return <-failed
	}
	db := d.databases[topology.Sync]
	db.stop() // its janitor gives way to this one
	db.workers.Wait()
	go func() {
		j := janitor{db: db, writer: writer{db: db}}
		for ctx := context.Background(); ; {
			for _, s := range db.allLogs() {
				if err := j.sweep(ctx, s); err != nil {
					failed <- err
				}
			}
			if err := j.reclaim(ctx, anyDead); err != nil {
				failed <- err
			}
		}
	}()
	return <-failed
}

// killVictim kills a victim a delay after it has printed so many acknowledgements,
// and returns each ring's last.
func killVictim(t *testing.T, dir string, engine Engine, round uint64, lines int, delay time.Duration) []uint64 {
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "GORACE=halt_on_error=1", fmt.Sprintf("%s=%q %s %d", victimEnv, dir, engine, round))
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	acked := make([]uint64, len(victimModes))
	for scanner := bufio.NewScanner(out); scanner.Scan(); lines-- {
		var ring int
		var id uint64
		if _, err := fmt.Sscan(scanner.Text(), &ring, &id); err == nil {
			acked[ring] = id
		}
		if lines == 0 {
			time.AfterFunc(delay, func() { _ = cmd.Process.Kill() })
		}
	}
	if err := cmd.Wait(); cmd.ProcessState.Exited() {
		t.Fatalf("the victim ended by itself: %v", err)
	}
	return acked
}

func TestKillIsNotDamage(t *testing.T) { eachEngine(t, testKillIsNotDamage) }

func testKillIsNotDamage(t *testing.T, opts Options) {
	dir := t.TempDir()
	models := make([]model, len(victimModes))
	for round := range uint64(8) {
		// Kills fall in creation, under load, and in recovery from a kill.
		killVictim(t, dir, opts.Engine, onlyOpen, 0, rand.N(30*time.Millisecond))
		acked := killVictim(t, dir, opts.Engine, round, 1+rand.IntN(80), rand.N(5*time.Millisecond))
		killVictim(t, dir, opts.Engine, onlyOpen, 0, rand.N(60*time.Millisecond))
		n := openNode(t, dir, opts)
		for ring, mode := range victimModes {
			l, m, rng := n.open(topology.RingID(ring+1), mode), &models[ring], victimRand(round, ring)
			for id := uint64(0); ; id++ {
				if id >= acked[ring] {
					ok, err := m.matches(l)
					if check(t, err); ok {
						break
					}
				}
				if id > acked[ring]+victimWindow {
					t.Fatalf("round %d: %s ring %d holds no state from write %d on", round, mode, ring, acked[ring])
				}
				m.step(rng)
			}
			forgot := l.stored.Promise.Forgot
			if mode == topology.Sync && forgot || mode == topology.Async && acked[ring] > 0 && !forgot {
				t.Fatalf("round %d: a %s ring has Forgot %v", round, mode, forgot)
			}
			l.write(paxos.Write{Promise: &m.promise})
		}
		n.close()
	}
}

func TestEmptyLogFilesAreNotDamage(t *testing.T) {
	dir := t.TempDir()
	n := openNode(t, dir, withBadger)
	m := model{entries: entries(1, 3, 10000)}
	n.open(1, topology.Sync).write(paxos.Write{Entries: m.entries})
	n.close()
	for _, name := range []string{"00009.mem", "000009.vlog"} {
		check(t, os.WriteFile(dir+"/disk/sync/"+name, nil, 0o600))
	}
	m.mustMatch(openNode(t, dir, withBadger).open(1, topology.Sync), false)
}
