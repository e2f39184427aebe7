package replica

import "context"

// Heads is what some partitions said at their heads.
type Heads struct {
	Results []Results // of each part
	// Strict says that they were all strict. A read of them at the highest revision that one
	// of them has shown is then linearizable.
	Strict bool
	Since  uint64 // the latest Epoch.Since among them
}

// Heads is Head with commands to run in each partition, after its sync.
func (h *Host) Heads(ctx context.Context, service string, epoch uint64, parts []Part) (Heads, error) {
	s, err := h.checkParts(service, epoch, parts)
	if err != nil {
		return Heads{}, err
	}
	all := Heads{Results: make([]Results, len(parts)), Strict: true}
	for i, a := range h.readParts(ctx, s, epoch, When{}, parts) {
		if all.Results[i], err = a.ofRead(); err != nil {
			return Heads{}, err
		}
		if a.applied == 0 {
			return Heads{}, ErrNoRevisions
		}
		all.Strict, all.Since = all.Strict && a.strict, max(all.Since, a.epoch.Since)
	}
	return all, nil
}
