package load

import (
	"math"
	"slices"
	"time"
)

// A Sample is an acknowledged request. Done counts from the start of the Run.
type Sample struct{ Done, Took time.Duration }

// A Record is all that a Run saw.
type Record struct {
	Samples  []Sample
	Failed   int
	FirstErr error
}

func (r *Record) add(other Record) {
	r.Samples = append(r.Samples, other.Samples...)
	if r.Failed += other.Failed; r.FirstErr == nil {
		r.FirstErr = other.FirstErr
	}
}

// A Window is the requests acknowledged in a span of time.
type Window struct {
	Length time.Duration
	Took   []time.Duration // in rising order
}

// Window returns the requests acknowledged at or after from, and before to.
func (r Record) Window(from, to time.Duration) Window {
	w := Window{Length: to - from}
	for _, s := range r.Samples {
		if s.Done >= from && s.Done < to {
			w.Took = append(w.Took, s.Took)
		}
	}
	slices.Sort(w.Took)
	return w
}

// Rate returns the requests a second.
func (w Window) Rate() float64 { return float64(len(w.Took)) / w.Length.Seconds() }

// Millis returns the least latency, in milliseconds, that a share of the requests
// did not exceed. It is NaN if there were none.
func (w Window) Millis(share float64) float64 {
	if len(w.Took) == 0 {
		return math.NaN()
	}
	rank := int(math.Ceil(share*float64(len(w.Took)) - 1e-9))
	return float64(w.Took[max(rank, 1)-1]) / float64(time.Millisecond)
}

// A Spread sums up one figure of repeated runs.
type Spread struct{ Min, Median, Max float64 }

// SpreadOf sums up a figure of some runs. There must be at least one.
func SpreadOf[T any](runs []T, figure func(T) float64) Spread {
	var v []float64
	for _, run := range runs {
		v = append(v, figure(run))
	}
	slices.Sort(v)
	n := len(v)
	return Spread{v[0], (v[(n-1)/2] + v[n/2]) / 2, v[n-1]}
}
