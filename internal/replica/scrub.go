package replica

import (
	"time"

	"github.com/mrpd/mrpd/internal/base"
)

// scrubPoll is how often a Host looks for a replica whose files are due to be checked.
const scrubPoll = time.Second

// scrub checks each replica's files once it serves, and again from time to time, since a start
// does not read them all. It takes one replica at a time, so that the rate is the node's.
func (h *Host) scrub() {
	poll := time.Tick(min(scrubPoll, h.cfg.Tuning.ScrubEvery))
	for base.Woken(h.ctx, poll) {
		for _, r := range *h.runners.Load() {
			if h.now() < r.scrubAt || r.status.Load().State != Serving {
				continue
			}
			r.scrubAt = h.now() + h.cfg.Tuning.ScrubEvery
			if err := r.folder.Scrub(r.ctx, h.cfg.Tuning.ScrubRate); err != nil {
				h.cfg.Logger.Error("a replica's file fails its check", "service", r.service, "partition", r.partition, "err", err)
				r.post((*Core).Rewrite)
			}
		}
	}
}
