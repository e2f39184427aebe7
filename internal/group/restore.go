package group

import (
	"github.com/mrpd/mrpd/internal/merge"
)

// MoveCursor turns a subscriber's stored cursor in one cluster into the cursor of the
// same place in a cluster restored from it, whose rings have only one history.
func MoveCursor(stored []byte, order merge.Order, fromCluster, toCluster string) ([]byte, error) {
	if len(stored) == 0 {
		return nil, nil
	}
	c, err := newScheme(order, fromCluster).decode(stored)
	if err != nil {
		return nil, err
	}
	for i, n := range c.notes {
		if n.ring != groupsNote {
			c.notes[i].history = 0
		}
	}
	return newScheme(order, toCluster).encode(nil, c), nil
}
