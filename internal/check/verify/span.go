package verify

// A span is one request's client, and when it began and ended by a count that the run shares.
type span struct {
	client       int
	began, ended uint64 // ended is 0 unless it was answered
}

func (r *run) beginSpan(caller int) span {
	return span{client: caller % len(r.clients), began: r.ticks.Add(1)}
}

func (r *run) endSpan(s span) span {
	s.ended = r.ticks.Add(1)
	return s
}

// before reports whether s had been answered when later began.
func (s span) before(later span) bool { return s.ended != 0 && s.ended < later.began }

// whyFirst says why G9 puts a request before a later one, or returns "" if it does not. strict
// says that both went to rings of one strict set.
func (s span) whyFirst(later span, strict bool) string {
	switch {
	case !s.before(later):
		return ""
	case s.client == later.client:
		return "causal order"
	case strict:
		return "real-time order"
	}
	return ""
}
