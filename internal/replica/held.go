package replica

import (
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// holdReadsFor is how long a read waits for keys to switch. It is less than a callTimeout.
const holdReadsFor = time.Second

// broken is how a Read.Ask reports an error of the machine, which spoils the image.
type broken struct{ error }

// Owners returns the table in force in the replica's image, or the first one if it has none.
func (c *Core) Owners() *ownership.Table { return c.executor.Table() }

// fence rules on a read, by the image that would answer it.
func (c *Core) fence(r *Read) error {
	if r.RoutedBy == AnyEpoch {
		return nil
	}
	return executor.Refusal(c.Owners().Admit(r.RoutedBy, []int{c.cfg.Partition}))
}

// query gives a read its Results and Err. An error spoils the image.
func (c *Core) query(r *Read, complete uint64) (err error) {
	if r.Ask != nil {
		r.Results, r.Err = r.Ask(c)
		b, _ := errors.AsType[broken](r.Err)
		return b.error
	}
	if r.Err = c.fence(r); r.Err == nil {
		r.Results, r.Err, err = c.executor.Query(r.Commands, complete)
	}
	return err
}

// hold keeps a read that a later table may admit, and reports whether it has.
func (c *Core) hold(r *Read) bool {
	if r.Err == nil || !errors.Is(r.Err, fault.ErrSwitching) {
		return false
	}
	if r.heldUntil == 0 {
		r.heldUntil = c.now + holdReadsFor
	}
	if c.now >= r.heldUntil {
		return false
	}
	c.reads.held = append(c.reads.held, r)
	return true
}

// followOwners tells the owner of a new table, and starts the held reads afresh. Without one it
// ends those that have waited for long enough.
func (c *Core) followOwners() {
	held, changed := c.reads.held, c.Owners() != c.owners
	if changed {
		c.owners = c.Owners()
		c.out.Owners = c.owners
	}
	c.reads.held = nil
	for _, r := range held {
		if changed {
			c.Read(r)
		} else if !c.hold(r) {
			c.out.Reads = append(c.out.Reads, r)
		}
	}
}
