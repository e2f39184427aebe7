package replica

// Start implements API.
func (h *Host) Start(requests []Request, done func(request int, results Results, err error)) (release func()) {
	var writes []*pending
	h.cfg.Rings.Pass(func() {
		for i, r := range requests {
			notify := func(results Results, err error) { done(i, results, err) }
			if r.ReadOnly {
				if err := h.startRead(r, notify); err != nil {
					notify(nil, err)
				}
			} else if p, err := h.submit(r, Executed, notify); err != nil {
				notify(nil, err)
			} else if queued, ok := p.(*pending); ok {
				writes = append(writes, queued)
			}
		}
	})
	return func() {
		for _, p := range writes {
			p.withdraw()
		}
	}
}

// startRead has notify called with the results of a read, unless it returns an error.
func (h *Host) startRead(request Request, notify func(Results, error)) error {
	partition := request.Partitions[0]
	if _, err := h.checkRead(request.Service, request.Epoch, partition, request.Commands); err != nil {
		return err
	}
	r := h.runner(request.Service, partition)
	if r == nil {
		return h.noReplica(request.Service, partition)
	}
	return r.startRead(&Read{Commands: request.Commands, RoutedBy: request.Epoch}, func(a answer) { notify(a.ofRead()) })
}
