package registry

import (
	"context"
	"errors"
	"reflect"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Report is how far a node has got with the topology. It is all that whoever
// changes a cluster learns from the nodes.
type Report struct {
	Revision uint64 `json:"revision"` // that the node runs by; zero until it has started
	// Serves is the newest feature level that the node's binary can serve. A build that
	// serves only the first leaves it out.
	Serves topology.Level `json:"serves,omitempty"`
	// EtcdURL is where the node serves etcd's API, from feature level 2, if it does.
	EtcdURL string `json:"etcd_url,omitempty"`
	// Objection says why the node cannot take its roles in that revision's target.
	Objection string                            `json:"objection,omitempty"`
	Rings     map[topology.RingID]RingReport    `json:"rings,omitempty"`
	Replicas  map[topology.RingID]ReplicaReport `json:"replicas,omitempty"` // by their partitions' rings
	Moves     map[string]MoveReport             `json:"moves,omitempty"`    // by service, while its keys are not where they should be
}

// A RingReport is a node's view of a ring that it is a member of.
type RingReport struct {
	Coordinator    topology.NodeID   `json:"coordinator,omitempty"`
	Ready          bool              `json:"ready,omitempty"`           // the ring can decide, and the node does its part
	Settled        bool              `json:"settled,omitempty"`         // the ring has decided on the revision's acceptors
	Rebuilding     bool              `json:"rebuilding,omitempty"`      // the node may have forgotten votes
	AwaitsRecovery bool              `json:"awaits_recovery,omitempty"` // the node would coordinate, if an operator accepted a loss
	Covered        bool              `json:"covered,omitempty"`         // during a change: the replicas that stay hold all that the node may trim
	Switched       bool              `json:"switched,omitempty"`        // while the ring is switching: it has taken up the change to its strict set
	Hears          []topology.NodeID `json:"hears,omitempty"`           // from the coordinator only: the members that are up
	Seq            uint64            `json:"seq,omitempty"`             // without a coordinator only: the last message decided
	Problem        string            `json:"problem,omitempty"`
}

// A ReplicaReport is the state of one of a node's replicas.
type ReplicaReport struct {
	Serving bool `json:"serving,omitempty"`
	// Durable says that it could restart from its own checkpoint and the rings' logs.
	// It is reported only during a change.
	Durable bool `json:"durable,omitempty"`
	// OldQuota says that it serves, and has yet to take up a change of the store's quota. It too is
	// reported only during a change.
	OldQuota bool   `json:"old_quota,omitempty"`
	Problem  string `json:"problem,omitempty"`

	// The rest is reported from feature level 2, by a replica that serves.

	// Immovable says that its state machine cannot hand keys over.
	Immovable bool `json:"immovable,omitempty"`
	// Bytes is about what it holds, as a quota counts that.
	Bytes int64 `json:"bytes,omitempty"`
	// Generation is that of the list of partitions that its table of owners aims at, and Settled
	// says that all keys are there.
	Generation uint64 `json:"generation,omitempty"`
	Settled    bool   `json:"settled,omitempty"`
	// Saved says that its checkpoint is past the last switch of owners.
	Saved bool `json:"saved,omitempty"`
}

// A MoveReport is what a node knows of the keys that a service is moving.
type MoveReport struct {
	Moved   int64  `json:"moved,omitempty"` // bytes
	Left    int64  `json:"left,omitempty"`  // an estimate, and zero until there is one
	Problem string `json:"problem,omitempty"`
}

// A Survey is a View, and the reports of the nodes in its Alive.
type Survey struct {
	View
	Reports map[topology.NodeID]Report

	// registrations are checks that hold until one of those nodes registers again.
	registrations []op
}

// Current returns a node's report, if it is running by the survey's revision.
func (s *Survey) Current(id topology.NodeID) (Report, bool) {
	if r := s.Reports[id]; r.Revision == s.Revision {
		return r, true
	}
	return Report{}, false
}

func (c *client) SetReport(r Report) {
	if !reflect.DeepEqual(*c.report.Swap(&r), r) {
		base.Nudge(c.wake)
	}
}

func (c *client) Survey(ctx context.Context) (Survey, error) {
	var survey Survey
	err := c.do(ctx, func(s session) error {
		if _, _, err := c.readCluster(s); err != nil {
			return err
		}
		if err := c.refresh(s); err != nil {
			return err
		}
		survey = Survey{View: c.View(), Reports: map[topology.NodeID]Report{}}
		var trouble error
		for id := range survey.Alive {
			// Every registration writes the node's record. Reading it before the report
			// makes its version guard both.
			path := child(c.paths.nodes(c.pinned), id)
			node, err := s.get(path)
			if err != nil {
				return err
			} else if node.exists {
				survey.registrations = append(survey.registrations, op{kind: opCheck, path: path, version: node.version})
			}
			alive, _, err := read[aliveRecord](s, child(c.paths.alive(c.pinned), id))
			survey.Reports[id], trouble = alive.Report, errors.Join(trouble, err)
		}
		return trouble
	})
	if err != nil {
		return Survey{}, err
	}
	return survey, nil
}
