package executor

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/services"
)

// A teller votes on the commands v and vast, on a whole run at once. A vote is the
// partition and how many other commands it has applied, and a result lists the votes.
type teller struct {
	partition, applied, padding int
}

func (m *teller) VoteSize(command []byte) int {
	switch string(command) {
	case "v":
		return 8
	case "vast":
		return services.MaxVote
	}
	return 0
}

func (m *teller) Vote(commands [][]byte) ([][]byte, error) {
	vote := fmt.Appendf(nil, "%d:%d%s", m.partition, m.applied, strings.Repeat(" ", m.padding))
	return slices.Repeat([][]byte{vote}, len(commands)), nil
}

func (m *teller) ApplyVotes(_ []byte, votes [][]byte) ([]byte, error) {
	return bytes.Join(votes, []byte("+")), nil
}

func (m *teller) Apply([]byte) ([]byte, error) {
	m.applied++
	return []byte("plain"), nil
}

func (m *teller) Query([]byte) ([]byte, error)          { return nil, nil }
func (m *teller) Snapshot() (services.Snapshot, error)  { return m, nil }
func (*teller) Save(io.Writer) ([]services.File, error) { return nil, nil }
func (*teller) Release()                                {}
func (*teller) Restore(io.Reader) error                 { return nil }
func (*teller) Close() error                            { return nil }

// A voter is an executor of one of three partitions, clear of the barrier, and its answers.
type voter struct {
	*Executor
	t       *testing.T
	machine *teller
	header  paxos.Header
	answers []string
	err     error // of the last answer
}

const sharedRing = 4

func newVoter(t *testing.T, partition, limit int, state []byte) *voter {
	t.Helper()
	cluster := &topology.Cluster{
		Merge:    topology.Merge{M: 1, Lambda: 1_000_000},
		Services: []topology.Service{{Name: "s", SharedRing: sharedRing, Partitions: []topology.Partition{{Ring: 1}, {Ring: 2}, {Ring: 3}}}},
	}
	limits := StandardLimits
	limits.VoteBytes = limit
	v := &voter{Executor: New(cluster, "s", partition, limits), t: t, machine: &teller{partition: partition}, header: paxos.Header{Level: topology.Level2}}
	var from *bufio.Reader
	if state != nil {
		from = bufio.NewReader(bytes.NewReader(state))
	}
	image, _, err := Restore(func(services.Partition) (services.StateMachine, error) { return v.machine, nil }, services.Partition{}, from)
	v.must(err)
	v.SetImage(image)
	v.Hear(partition, Place{Slot: 1 << 40})
	return v
}

func (v *voter) must(err error) {
	v.t.Helper()
	if err != nil {
		v.t.Fatal(err)
	}
}

func (*voter) Wants(*Envelope) bool { return true }
func (*voter) Full() bool           { return false }

func (v *voter) Answer(_ *Envelope, results Results, err error, _ merge.Position) {
	v.answers, v.err = append(v.answers, string(bytes.Join(results, []byte(" ")))), err
}

// request is for partitions 0 and 1. It has a session unless its number is zero.
func request(number uint64, commands ...string) []byte {
	e := Envelope{Request: Request{Partitions: []int{0, 1}, Number: number}}
	if number != 0 {
		e.Session = Session{Expires: 1 << 28}
	}
	for _, c := range commands {
		e.Commands = append(e.Commands, []byte(c))
	}
	return e.Encode()
}

// order adds a batch of the shared ring.
func (v *voter) order(messages ...[]byte) {
	var run []byte
	for _, m := range messages {
		run = wire.AppendBytes(run, m)
	}
	v.header.Slot += 1000
	body := wire.AppendBytes(wire.AppendUint([]byte{byte(paxos.Deliver), 0, 0}, len(messages)), run)
	v.must(v.Add(Batch{merge.Position{Slot: v.header.Slot, Ring: sharedRing}, paxos.Entry{Header: v.header, Verdicts: []paxos.Verdict{{Seq: 1}}, Body: body}}))
}

func (v *voter) run() {
	v.t.Helper()
	for size := 1; size > 0 && v.Queued() > 0; {
		var err error
		size, err = v.Run(v)
		v.must(err)
	}
}

func (v *voter) hear(sheets []Sheet, source Source) {
	for _, s := range sheets {
		v.HearVotes(s, source)
	}
}

func (v *voter) save(withSessions bool) []byte {
	var b bytes.Buffer
	s, err := v.Snapshot(withSessions)
	v.must(err)
	_, err = s.Save(&b)
	v.must(err)
	return b.Bytes()
}

func (v *voter) requireAnswers(want ...string) {
	v.t.Helper()
	if !slices.Equal(v.answers, want) {
		v.t.Fatalf("partition %d answered %q, not %q", v.partition, v.answers, want)
	}
	v.answers = nil
}

// together has voters run a batch, and returns how often they had to exchange votes.
func together(all []*voter, messages ...[]byte) (exchanges int) {
	for _, v := range all {
		v.order(messages...)
		v.run()
	}
	for ; slices.ContainsFunc(all, (*voter).InBatch); exchanges++ {
		if exchanges > 100 {
			all[0].t.Fatal("the partitions wait for each other")
		}
		for _, from := range all {
			for _, to := range all {
				to.hear(from.TakeCast(to.partition), FromVoter)
			}
		}
		for _, v := range all {
			v.run()
		}
	}
	return exchanges
}

func twoVoters(t *testing.T) []*voter {
	return []*voter{newVoter(t, 0, 1<<20, nil), newVoter(t, 1, 1<<20, nil)}
}

func TestARunOfVotesEndsAtAnyOtherWrite(t *testing.T) {
	all := twoVoters(t)
	if n := together(all, request(1, "v", "v"), request(2, "v", "p", "v"), request(3, "v")); n != 2 {
		t.Errorf("two runs took %d exchanges", n)
	}
	for _, v := range all {
		v.requireAnswers("0:0+1:0 0:0+1:0", "0:0+1:0 plain 0:1+1:1", "0:1+1:1")
	}
}

func TestAReadInsideARequestIsToldWhatHasRun(t *testing.T) {
	all := twoVoters(t)
	together(all, request(1, "p", "p", "v"))
	v := newVoter(t, 0, 1<<20, nil)
	v.order(request(1, "p", "p", "v"))
	v.run()
	if got, want := v.Revision(), all[0].Revision()-1; !v.AwaitsVotes() || got != want {
		t.Errorf("it stands at revision %d, not %d", got, want)
	}
}

func TestARetryRunsOnceThoughItIsVotedOn(t *testing.T) {
	all := twoVoters(t)
	together(all, request(1, "v"), request(2, "p"), request(1, "v"))
	all[0].requireAnswers("0:0+1:0", "plain", "0:0+1:0")

	// Only one partition has seen the request before, as after a new history.
	all[1] = newVoter(t, 1, 1<<20, nil)
	all[1].header = all[0].header
	together(all, request(1, "v"))
	all[0].requireAnswers("0:0+1:0")
	all[1].requireAnswers("0:1+1:0")
}

func TestABatchOfTheFirstLevelIsNotVotedOn(t *testing.T) {
	v := newVoter(t, 0, 1<<20, nil)
	v.header.Level = 0
	together([]*voter{v}, request(1, "v"))
	v.requireAnswers("plain")
}

func TestVotesOutlastACheckpointUntilTheyAreReleased(t *testing.T) {
	all := twoVoters(t)
	all[1].machine.padding = services.MaxVote - 10
	commands := slices.Repeat([]string{"vast"}, 20)
	together(all, request(1, commands...))
	together(all, request(2, "p", "vast"))

	for source, from := range map[Source]*voter{FromVoter: all[1], FromPeer: all[0]} {
		restored, replay, pages := newVoter(t, from.partition, 1<<20, from.save(true)), newVoter(t, 0, 1<<20, nil), 0
		replay.order(request(1, commands...))
		replay.order(request(2, "p", "vast"))
		for replay.run(); replay.AwaitsVotes() && pages < 20; replay.run() {
			want, _ := replay.Wanted()
			page, _ := restored.VotesFor(want, source == FromPeer)
			replay.hear(page, source)
			pages++
		}
		if pages < 2 || replay.InBatch() || !bytes.Equal(replay.save(true), all[0].save(true)) {
			t.Errorf("after %d pages from source %d, a replay has another image", pages, source)
		}
	}
	if backup := newVoter(t, 0, 1<<20, all[0].save(false)); backup.OldestVotes() != 0 {
		t.Error("a backup has votes")
	}
	together(all, Release(1000))
	if oldest := all[0].OldestVotes(); oldest != 2000 {
		t.Errorf("after a release of the first batch, the oldest votes are on slot %d", oldest)
	}
}

// Partition 2 is named by none of the commands, and must rule on the session as the others do.
func TestAllPartitionsRefuseAlikeWhenTooManyVotesAreKept(t *testing.T) {
	all := []*voter{newVoter(t, 0, 1, nil), newVoter(t, 1, 1, nil), newVoter(t, 2, 1, nil)}
	together(all, request(1, "v"))
	for _, number := range []uint64{0, 2} {
		together(all, request(number, "p", "v"))
		if !errors.Is(all[0].err, fault.ErrOverloaded) || all[0].machine.applied > 0 {
			t.Fatalf("request %d gave %v, and ran %d commands", number, all[0].err, all[0].machine.applied)
		}
	}
	if found, _, _ := all[2].Lookup(Key{Session{Expires: 1 << 28}, 2}); found {
		t.Error("partition 2 takes the refused request to have run")
	}
	together(all, request(1, "v"), request(3, "p"), Release(1000))
	together(all, request(2, "v"))
	all[0].requireAnswers("0:0+1:0", "", "", "0:0+1:0", "plain", "0:1+1:1")
}

func TestKeptVotesAreBoundedInBytes(t *testing.T) {
	const limit = 100 << 10
	all := []*voter{newVoter(t, 0, limit, nil), newVoter(t, 1, limit, nil)}
	for _, v := range all {
		v.machine.padding = services.MaxVote - 10
	}
	for range 20 {
		together(all, request(0, "vast"))
	}
	if kept := len(all[0].save(true)); kept > limit+2*services.MaxVote || !errors.Is(all[0].err, ErrTooManyVotes) {
		t.Fatalf("it keeps %d bytes, and the last command gave %v", kept, all[0].err)
	}
}

func TestACommandThatAPartitionHasGoneBeyondIsPassedOver(t *testing.T) {
	all := twoVoters(t)
	together(all, request(1, "v"))
	all[0].order(request(2, "v"))
	all[0].run()
	want, _ := all[0].Wanted()
	if _, absent := all[1].Absence(want); absent {
		t.Fatal("a partition that has yet to come to a command says that it will not vote")
	}
	together(all[1:], request(3, "p")) // at the same slot, in the history that was lost
	if _, absent := all[1].Absence(Want{Slot: 1000}); absent {
		t.Fatal("a partition denies a vote that it has cast")
	}
	sheet, _ := all[1].Absence(want)
	all[0].HearVotes(sheet, FromVoter)
	all[0].run()
	if !errors.Is(all[0].err, fault.ErrResultGone) {
		t.Fatalf("the command gave %v", all[0].err)
	}
	together(all[1:], Release(2000))
	if _, absent := all[1].Absence(Want{Slot: 1000}); absent {
		t.Fatal("a partition denies a vote that it has dropped")
	}
}

func TestOnceAVoteOfANewHistoryIsUsedThoseOfTheOldAreNot(t *testing.T) {
	v, before, after := newVoter(t, 0, 1<<20, nil), newVoter(t, 1, 1<<20, nil), newVoter(t, 1, 1<<20, nil)
	after.SetHistory(7)
	after.machine.applied = 5
	for _, v := range []*voter{v, before, after} {
		v.order(request(1, "v"), request(2, "v"))
		v.run()
	}
	recast := after.TakeCast(0)
	v.hear(before.TakeCast(0), FromVoter)
	for first := range recast[0].all() {
		v.HearVotes(Sheet{1000, first.append(nil)}, FromVoter)
		break
	}
	v.run()
	if want, _ := v.Wanted(); want.Doubt == 0 {
		t.Fatalf("it has no doubt, and has answered %q", v.answers)
	}
	v.EndDoubt()
	v.run()
	v.requireAnswers("0:0+1:5")
	v.hear(recast, FromVoter)
	v.run()
	v.requireAnswers("0:0+1:5")
}

func TestAVoteAboveTheLimitIsAFaultOfTheMachine(t *testing.T) {
	v := newVoter(t, 0, 1<<20, nil)
	v.machine.padding = 6
	v.order(request(1, "v"))
	if _, err := v.Run(v); err == nil || !strings.Contains(err.Error(), "the limit is") {
		t.Fatalf("got %v", err)
	}
}
