package server

import (
	"errors"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
)

// One of etcd's txns can make tens of thousands of reads, each within the allowance.
func TestAVisitsSmallResultsCountTogether(t *testing.T) {
	const budget, each = 1 << 20, allowance / 2
	s := &Server{replies: newBudget(budget)}
	for range 2 { // the second has what the first gave back
		v, held := &Visit{conn: conn{s: s}}, 0
		var err error
		for ; held < 4*budget; held += each {
			if err = v.Hold(each); err != nil {
				break
			}
		}
		if !errors.Is(err, fault.ErrOverloaded) || held != budget+allowance {
			t.Errorf("a visit held %d bytes with a budget of %d, and then got %v", held, budget, err)
		}
		if err := (&Visit{conn: conn{s: s}}).Hold(each); err != nil {
			t.Errorf("another's small result: %v", err)
		}
		v.End()
	}
}
