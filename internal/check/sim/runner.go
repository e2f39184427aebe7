package sim

import (
	"bufio"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/services"
)

var errInjected = errors.New("an injected fault")

// A runner drives one replica.Core, until its node crashes or it is removed.
type runner struct {
	*host
	world     *World
	partition *partition
	disk      *folder
	folder    *recovery.Folder
	core      *replica.Core
	closed    bool
	unticked  time.Duration

	job      recovery.JobKind // in progress
	worked   bool             // it has had its effect on the folder, and the core has yet to hear
	image    *executor.Image  // that it has loaded
	failing  bool             // the machine's next command fails
	refetch  bool             // a Fetch has failed, so the core may pass over the best source
	gapRing  topology.RingID  // where its last stream met a trim point
	gapPoint merge.Slot

	usage storecmd.PartitionUsage // at the last look

	unreadableUntil time.Duration // its folder is sound, but a Load fails
}

func startRunner(h *host, p *partition) *runner {
	w, n := h.load.world, h.node
	r := &runner{host: h, world: w, partition: p, disk: p.folder(n.ID)}
	r.folder = recovery.NewFolder(r.disk.dir, p.name())
	logger := slog.New(slog.DiscardHandler)
	if w.trace != nil {
		logger = slog.New(slog.NewTextHandler(w.trace, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey {
				return slog.Duration(a.Key, w.now)
			}
			return a
		}})).With("node", n.ID, "partition", p.index)
	}
	r.core = replica.NewCore(replica.CoreConfig{
		Self: n.ID, Cluster: n.cluster, Service: h.service().Name, Partition: p.index,
		Origin: h.origin, Found: r.folder.Peek(), Hint: r.folder.Hint(), Notes: r.folder.Notes, Open: r.openStream, Logger: logger, Tuning: h.load.tuning,
	})
	r.after(0, r.tick)
	return r
}

func (r *runner) close() {
	r.closed = true
	if r.job == recovery.Save && r.worked {
		r.world.Count("killed between a checkpoint and word of it")
	}
	r.folder.Close()
	if r.image != nil {
		r.world.must(r.image.Close())
	}
	r.world.must(r.core.Close())
}

// after runs f after d, unless the replica stops first.
func (r *runner) after(d time.Duration, f func()) {
	r.node.After(d, func() {
		if !r.closed {
			f()
		}
	})
}

func (r *runner) serves() bool {
	local, _ := r.core.Route()
	return local
}

// tick passes over most ticks of a replica that rests, as a node does.
func (r *runner) tick() {
	if r.unticked += replica.TickEvery; !r.core.Resting() || r.unticked >= r.load.tuning.Report/2 {
		r.unticked = 0
		r.step(func(c *replica.Core) {
			c.SetCluster(r.node.cluster)
			c.Tick()
		})
	}
	r.after(replica.TickEvery, r.tick)
}

// step gives the core an input, if there is one, and carries out its output.
func (r *runner) step(input func(*replica.Core)) {
	if r.closed {
		return
	}
	if r.core.SetTime(r.node.Clock()); input != nil {
		input(r.core)
	}
	out := r.core.Flush()
	if out.Owners != nil {
		r.load.owners.reached(r, out.Owners)
		r.learn(out.Owners)
	}
	if out.Hint != nil {
		r.world.must(r.folder.SetHint(out.Hint))
	}
	if out.Note.Bytes != nil {
		r.world.must(r.folder.AddNote(out.Note.Bytes, out.Note.Alone))
	}
	if out.Release != nil {
		r.world.Count("votes released")
		r.propose(r.service().SharedRing, out.Release, func(paxos.Verdict, error) {})
	}
	if out.Fence != nil {
		r.fence(out.Fence)
	}
	for _, m := range out.Messages {
		r.send(m)
	}
	if out.Sync {
		r.node.Ring(r.service().Partitions[r.partition.index].Ring).Sync(func(p paxos.Progress, err error) {
			r.step(func(c *replica.Core) { c.Synced(p, err) })
		})
	}
	for _, o := range out.Outcomes {
		for _, c := range r.load.clients {
			c.overhear(r, o)
		}
	}
	for _, read := range out.Reads {
		read.Token.(func(*replica.Read))(read)
	}
	if out.Job.Kind != recovery.NoJob {
		r.start(out.Job)
	}
	if out.More {
		r.after(0, func() { r.step(nil) })
	}
}

// fence proposes a message to the partition's own ring.
func (r *runner) fence(message []byte) {
	w, id, answered := r.world, r.service().Partitions[r.partition.index].Ring, false
	fenced := func(v paxos.Verdict, err error) {
		r.after(w.Between(0, w.net.delay), func() {
			if !answered {
				answered = true
				r.step(func(c *replica.Core) { c.Fenced(v, err) })
			}
		})
	}
	w.Count("read abandoned at the barrier")
	r.propose(id, message, fenced)
	r.after(time.Second, func() { fenced(paxos.Verdict{}, errInjected) })
}

// start has a job take effect after a while, and tells the core after another, so that
// a crash or a trim can fall on either side.
func (r *runner) start(job recovery.Job) {
	w := r.world
	if r.job != recovery.NoJob {
		w.Failf("node %d started a job on its folder during another", r.node.ID)
	}
	if r.job = job.Kind; job.Kind == recovery.Fetch {
		r.checkSource(job.From)
	}
	r.after(max(r.node.stuckUntil-w.now, 0)+w.Between(0, r.load.jobTime), func() {
		checkpoint, err := r.work(job)
		r.worked = true
		r.after(w.Between(0, r.load.jobTime), func() {
			image := r.image
			r.job, r.worked, r.image = recovery.NoJob, false, nil
			r.step(func(c *replica.Core) { c.Finished(image, checkpoint, err) })
		})
	})
}

func (r *runner) work(job recovery.Job) (checkpoint recovery.Checkpoint, err error) {
	w := r.world
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	switch job.Kind {
	case recovery.Load:
		if job.Verify {
			// It broke before it got to the gap that its stream had read ahead to. With no
			// source in reach it goes back to its own checkpoint, and meets the gap again.
			r.gapRing = 0
		}
		checkpoint, err = r.restore(ctx, job.Verify)
	case recovery.Save:
		if r.unlucky() {
			w.Count("checkpoint not written")
			cancel()
		}
		if checkpoint, err = r.folder.Save(ctx, job.At, job.Snapshot); err == nil {
			w.Count("checkpoint written")
		}
	case recovery.Seed:
		checkpoint, err = r.saveSeed(ctx, job.From)
	default:
		err = r.folder.Fetch(ctx, r.source(job.From), r.load.order, job.Need)
		if r.refetch = r.refetch || err != nil; err == nil {
			w.Count("remote checkpoint fetched")
			// A source lends its old checkpoint until it has loaded one that it has fetched itself.
			checkpoint = recovery.NewFolder(filepath.Join(r.disk.dir, "incoming"), r.partition.name()).Peek()
			if !job.Need.MetBy(r.load.order, checkpoint) {
				w.Failf("recovery: node %d needs %+v, and fetched %+v", r.node.ID, job.Need, checkpoint)
			}
		}
	}
	if err == nil && checkpoint.Exists() {
		r.partition.saved(r.disk, checkpoint)
	}
	return checkpoint, err
}

// saveSeed asks each replica on a node for the partition's seed, if the network lets it.
func (r *runner) saveSeed(ctx context.Context, from topology.NodeID) (recovery.Checkpoint, error) {
	w := r.world
	if h := r.load.hosts[w.Node(from)]; h != nil && r.reaches(h.node) {
		for _, parent := range h.runners {
			if parent == nil {
				continue
			}
			if seed := parent.core.Seed(r.partition.index, r.partition.ring); seed != nil {
				w.Count("replica born of a seed")
				return r.folder.Save(ctx, seed.At, seed)
			}
		}
	}
	return recovery.Checkpoint{}, errInjected
}

// reaches reports whether a call to a node gets through.
func (r *runner) reaches(n *Node) bool {
	w := r.world
	return !n.frozen && w.link(r.node.ID, n.ID).cuts+w.link(n.ID, r.node.ID).cuts == 0 && !r.unlucky()
}

func (r *runner) unlucky() bool { return !r.world.Healed && r.world.Chance(r.load.jobFailure) }

func (r *runner) restore(ctx context.Context, verify bool) (recovery.Checkpoint, error) {
	if r.world.now < r.unreadableUntil {
		return recovery.Checkpoint{}, errInjected
	}
	s := r.service()
	place := services.Partition{Index: r.partition.index, Count: len(s.Partitions), Of: s.PartitionOf, Dir: r.folder.FilesDir()}
	checkpoint, err := r.folder.Load(ctx, verify, func(state *bufio.Reader) (snapshot services.Snapshot, err error) {
		r.image, snapshot, err = executor.Restore(r.newMachine, place, state)
		return snapshot, err
	})
	if err != nil && r.image != nil {
		r.image, err = nil, errors.Join(err, r.image.Close())
	}
	if !r.disk.damaged && (err != nil || checkpoint != r.disk.holds) {
		r.world.Failf("durability: node %d saved checkpoint %+v, and loaded %+v, %v", r.node.ID, r.disk.holds, checkpoint, err)
	}
	return checkpoint, err
}

// source passes a transfer's calls to a peer, if the network lets it.
func (r *runner) source(from topology.NodeID) recovery.Source {
	w := r.world
	return func(_ context.Context, request []byte) ([]byte, error) {
		peer := r.load.runner(from, r.partition.index)
		if peer == nil || peer.partition != r.partition || !r.reaches(peer.node) {
			w.Count("transfer broken off")
			return nil, errInjected
		}
		reply, suspect, err := peer.folder.Lend(peer.node.Wall(), r.node.ID, request)
		if suspect {
			w.Count("damage found by a peer")
			peer.after(0, func() { peer.step((*replica.Core).Rewrite) })
		}
		return reply, err
	}
}

// checkSource checks the paper's third predicate: kq ≤ KR for all q that have answered.
func (r *runner) checkSource(source topology.NodeID) {
	r.partition.checkRecoverable()
	if r.refetch || r.world.forked {
		return
	}
	var chosen, best merge.Position
	for _, peer := range r.core.Status().Peers {
		if peer.ID == source {
			chosen = peer.Checkpoint.Position
		}
		if peer.Up && r.load.order.Compare(peer.Checkpoint.Position, best) > 0 {
			best = peer.Checkpoint.Position
		}
	}
	if chosen != best {
		r.world.Failf("recovery quorum: node %d chose the checkpoint at %v over one at %v", r.node.ID, chosen, best)
	}
}
