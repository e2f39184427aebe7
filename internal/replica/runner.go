package replica

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/services"
)

const (
	maxMessages  = 4096 // that wait for a replica, of some 300 bytes but for votes
	pageBytes    = 1 << 20
	chunkTimeout = 30 * time.Second // for one call of a transfer
	seedTimeout  = 5 * time.Second  // before another node is asked for a seed
)

// A runner drives one Core. Its goroutine alone touches the core, and others leave
// their inputs in the inbox.
type runner struct {
	host      *Host
	service   string
	partition int
	ring      topology.RingID // the partition's own
	restarted bool            // it was started with the node; for Host.Ready alone
	factory   services.Factory
	place     services.Partition
	folder    *recovery.Folder
	core      *Core
	moved     <-chan struct{} // the Wake of the core's stream
	status    atomic.Pointer[Status]
	waiters   waiters
	applied   *base.HighWater[uint64]
	owners    *knownOwners
	followers atomic.Int64
	reads     uint64 // commands that have skipped the log, for Status.Load
	hintFails bool
	noteFails bool
	tickDue   atomic.Bool
	resting   atomic.Bool   // see Core.Resting
	scrubAt   time.Duration // when its files are next due; for Host.scrub alone

	disk    *store.Disk
	claim   atomic.Int64 // the Core's last
	written atomic.Int64 // by the Save in progress

	ctx  context.Context
	stop context.CancelFunc
	jobs sync.WaitGroup
	done chan error
	wake chan struct{}

	mu    sync.Mutex
	inbox inbox
}

type inbox struct {
	messages []incoming
	reads    []*Read
	calls    []func(*Core)
}

type incoming struct {
	from topology.NodeID
	Message
}

func (h *Host) startRunner(service *topology.Service, partition int) (*runner, error) {
	factory := h.cfg.Factory(service)
	if factory == nil {
		return nil, fmt.Errorf("this node is a replica of service %q, and has no state machine for it; run it from a program that sets Services", service.Name)
	}
	disk, err := h.cfg.Rings.DataDisk()
	if err != nil {
		return nil, err
	}
	r := &runner{
		host: h, service: service.Name, partition: partition, ring: service.Partitions[partition].Ring, factory: factory,
		disk: disk, done: make(chan error, 1), wake: make(chan struct{}, 1), waiters: newWaiters(), applied: h.highWater(service.Name), owners: h.knownOwners(service),
	}
	r.ctx, r.stop = context.WithCancel(h.ctx)
	r.folder = newFolder(h.cfg.Dir, service, partition)
	r.place = services.Partition{Index: partition, Count: len(service.FirstOwners().Members), Of: service.PartitionOf, Dir: r.folder.FilesDir()}
	r.core = NewCore(CoreConfig{
		Self: h.cfg.Self, Cluster: h.cfg.Rings.Cluster(), Service: service.Name, Partition: partition,
		Origin: h.origin, Found: r.folder.Peek(), Hint: r.folder.Hint(), Notes: r.folder.Notes, Open: r.openStream, Tuning: h.cfg.Tuning,
		Logger: h.cfg.Logger.With("service", service.Name, "partition", partition),
	})
	r.waiters.setRoute(r.core.Route())
	r.status.Store(new(r.core.Status()))
	go r.run()
	return r, nil
}

func (r *runner) close() error {
	r.stop()
	return <-r.done
}

// serves goes by the last status, which has a Problem unless it is replaying or serving.
func (r *runner) serves() error {
	switch s := r.status.Load(); {
	case s.Problem != "":
		return unavailable(s.Problem)
	case s.State != Serving:
		return fault.New(fault.ErrUnavailable, "%s is replaying its log", partitionName(r.service, r.partition))
	}
	return nil
}

// post has f run on the runner's goroutine, unless that has ended. It never blocks.
func (r *runner) post(f func(*Core)) {
	r.mu.Lock()
	r.inbox.calls = append(r.inbox.calls, f)
	r.mu.Unlock()
	r.nudge()
}

func (r *runner) nudge() { base.Nudge(r.wake) }

// deliver leaves it to a resting replica's next tick to learn that a peer still serves.
func (r *runner) deliver(from topology.NodeID, m Message) {
	r.mu.Lock()
	if len(r.inbox.messages) < maxMessages {
		r.inbox.messages = append(r.inbox.messages, incoming{from, m})
	}
	r.mu.Unlock()
	if routine := m.Report != nil && m.Report.Phase == recovery.Serving; !routine || !r.resting.Load() {
		r.nudge()
	}
}

func (r *runner) run() {
	defer context.AfterFunc(r.ctx, r.nudge)()
	defer r.disk.Claim(r.unwrittenClaim)()
	var spare inbox
	for r.ctx.Err() == nil {
		phase, ticked := r.core.Phase(), r.tickDue.Swap(false)
		r.core.SetTime(r.host.now())
		r.drain(&spare)
		if ticked {
			r.core.SetCluster(r.host.cfg.Rings.Cluster())
			r.core.Tick()
			r.folder.Expire(time.Now())
		}
		r.core.SetRoom(r.room())
		r.carryOut(r.core.Flush())
		if ticked || r.core.room.Low || phase != r.core.Phase() {
			r.claim.Store(r.core.Claim())
		}
		if ticked || phase != r.core.Phase() {
			status := r.core.Status()
			status.Load.Reads += r.reads
			r.status.Store(&status)
		}
		r.resting.Store(ticked && r.core.Resting()) // any other pass may have outdated the status
		select {
		case <-r.wake:
		case <-r.moved:
		}
	}
	r.waiters.close(r.host.stopping().Error())
	r.jobs.Wait()
	r.drain(&spare) // a Load may have left an image to close
	if removed := r.host.ctx.Err() == nil; !removed && r.host.cfg.Tuning.LastSave > 0 {
		r.saveLast()
	}
	r.folder.Close()
	r.done <- r.core.Close()
}

// saveLast spares the next start its replay. The log has all that a failure here leaves out.
func (r *runner) saveLast() {
	ctx, cancel := context.WithTimeout(context.Background(), r.host.cfg.Tuning.LastSave)
	defer cancel()
	job, err := r.core.LastSave()
	if err == nil && job.Kind == recovery.Save {
		_, _, err = r.work(ctx, job)
	}
	if err != nil {
		r.core.cfg.Logger.Warn("the replica stops without a last checkpoint", "err", err)
	}
}

// drain gives the core what is in the inbox, which it swaps for spare.
func (r *runner) drain(spare *inbox) {
	r.mu.Lock()
	in := r.inbox
	r.inbox = *spare
	r.mu.Unlock()
	for _, m := range in.messages {
		r.core.Step(m.from, m.Message)
	}
	for _, call := range in.calls {
		call(r.core)
	}
	for _, read := range in.reads {
		if read.Wait == 0 {
			r.reads += uint64(len(read.Commands))
		}
		r.core.Read(read)
	}
	clear(in.reads)
	clear(in.calls)
	*spare = inbox{in.messages[:0], in.reads[:0], in.calls[:0]}
}

func (r *runner) carryOut(out *Output) {
	r.applied.Raise(out.Revision)
	if out.Owners != nil {
		r.owners.raise(out.Owners)
	}
	if out.Hint != nil {
		r.checkNoted(&r.hintFails, "how far the barrier is passed", r.folder.SetHint(out.Hint))
	}
	if out.Note.Bytes != nil {
		r.checkNoted(&r.noteFails, "other partitions' votes", r.folder.AddNote(out.Note.Bytes, out.Note.Alone))
	}
	for _, m := range out.Messages {
		r.host.send(m)
	}
	if out.Sync {
		r.sync()
	}
	if out.Fence != nil {
		r.fence(out.Fence)
	}
	if out.Release != nil {
		_ = r.host.propose(r.core.layout.shared, out.Release, func(paxos.Verdict, error) {}) // the core tries again
	}
	if len(out.Outcomes) > 0 {
		r.host.replies.add(r.partition, out.Outcomes)
	}
	local, refusal := r.core.Route()
	r.waiters.settle(r.host.origin, r.partition, out, local, refusal)
	if job := out.Job; job.Kind != recovery.NoJob {
		r.jobs.Go(func() {
			image, checkpoint, err := r.work(r.ctx, job)
			r.post(func(c *Core) {
				if err == nil || r.ctx.Err() == nil {
					c.Finished(image, checkpoint, err)
				}
			})
		})
	}
	if out.More {
		r.nudge()
	}
}

// checkNoted warns of the first of a series of failures to write the hint or a note.
func (r *runner) checkNoted(fails *bool, what string, err error) {
	if err != nil && !*fails {
		r.core.cfg.Logger.Warn("cannot note "+what+", so a restart may wait for other partitions", "err", err)
	}
	*fails = err != nil
}

func (r *runner) fence(message []byte) {
	fenced := func(v paxos.Verdict, err error) { r.post(func(c *Core) { c.Fenced(v, err) }) }
	if err := r.host.propose(r.core.layout.own, message, fenced); err != nil {
		fenced(paxos.Verdict{}, err)
	}
}

func (r *runner) sync() {
	synced := func(p paxos.Progress, err error) { r.post(func(c *Core) { c.Synced(p, err) }) }
	own, err := r.host.cfg.Rings.Ring(r.core.layout.own)
	if err == nil {
		err = own.StartSync(synced)
	}
	if err != nil {
		synced(paxos.Progress{}, err)
	}
}

func (r *runner) work(ctx context.Context, job recovery.Job) (image *executor.Image, checkpoint recovery.Checkpoint, err error) {
	switch job.Kind {
	case recovery.Load:
		checkpoint, err = r.folder.Load(ctx, job.Verify, func(state *bufio.Reader) (snapshot services.Snapshot, err error) {
			image, snapshot, err = executor.Restore(r.factory, r.place, state)
			return snapshot, err
		})
		if err != nil && image != nil {
			image, err = nil, errors.Join(err, image.Close())
		}
	case recovery.Save:
		checkpoint, err = r.folder.Save(ctx, job.At, meteredSnapshot{job.Snapshot, r})
		r.written.Store(0)
	case recovery.Seed:
		err = r.saveSeed(ctx, job.From)
	default:
		err = r.fetchCheckpoint(job)
	}
	return image, checkpoint, err
}

func (r *runner) fetchCheckpoint(job recovery.Job) error {
	if job.Discard {
		if err := r.folder.Discard(); err != nil {
			return err
		}
	}
	err := r.folder.Fetch(r.ctx, func(ctx context.Context, request []byte) ([]byte, error) {
		ctx, cancel := context.WithTimeout(ctx, chunkTimeout)
		defer cancel()
		reply, err := r.host.cfg.Transport.Call(ctx, job.From, channel, append(newCall(opTransfer, r.service, r.partition), request...))
		if size := int64(len(reply)); size >= probeBytes && r.disk.Spare() < size {
			return nil, recovery.ErrNoRoom
		}
		return reply, err
	}, r.host.cfg.Rings.Order(), job.Need)
	if errors.Is(err, recovery.ErrNoRoom) {
		r.folder.DropIncoming()
	}
	return err
}

func (r *runner) lend(to topology.NodeID, request []byte) ([]byte, error) {
	reply, suspect, err := r.folder.Lend(time.Now(), to, request)
	if suspect {
		r.post((*Core).Rewrite)
	}
	return reply, err
}

// A ringStream is a Stream over this node's rings.
type ringStream struct {
	*ring.Reader
	ctx   context.Context
	rings []*ring.Ring
}

func (r *runner) openStream(starts []ring.Start) (_ Stream, err error) {
	s := &ringStream{ctx: r.ctx}
	for _, start := range starts {
		member, err := r.host.cfg.Rings.Ring(start.Ring)
		if err != nil {
			return nil, err
		}
		member.Ask(merge.Wait{Ring: start.Ring, Slot: start.After})
		s.rings = append(s.rings, member)
	}
	if s.Reader, err = r.host.cfg.Rings.NewReader(starts, pageBytes); err != nil {
		return nil, err
	}
	r.moved = s.Wake()
	return s, nil
}

func (s *ringStream) Next() (merge.Position, paxos.Entry, bool, error) { return s.Reader.Next(s.ctx) }

func (s *ringStream) Fork(id topology.RingID) paxos.Fork { return s.progress(id).Fork }

func (s *ringStream) Decided(id topology.RingID) paxos.Header { return s.progress(id).Decided }

func (s *ringStream) Trimmed(id topology.RingID) merge.Slot { return s.progress(id).Base.DataSlot }

func (s *ringStream) progress(id topology.RingID) paxos.Progress {
	return s.rings[slices.IndexFunc(s.rings, func(r *ring.Ring) bool { return r.ID() == id })].Progress()
}

func (s *ringStream) Trouble() (topology.RingID, string) {
	for _, member := range s.rings {
		if err := member.Reachable(); err != nil {
			return member.ID(), strings.TrimPrefix(err.Error(), fmt.Sprintf("ring %d: ", member.ID()))
		}
	}
	holdup := s.Holdup()
	return holdup.Ring, holdup.Why
}
