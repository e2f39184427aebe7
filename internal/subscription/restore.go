package subscription

import "github.com/mrpd/mrpd/internal/paxos"

// MovePlan returns a subscription's plan for a cluster restored from a backup, whose
// rings have only one history.
func MovePlan(s paxos.Subscription) ([]byte, error) {
	legs, err := decode(s.Plan, 0)
	if err != nil {
		return nil, err
	}
	for i := range legs {
		legs[i].History = 0
		for j := range legs[i].Sources {
			legs[i].Sources[j].History = 0
		}
	}
	return encode(legs), nil
}
