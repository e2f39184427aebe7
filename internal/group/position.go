package group

import (
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

func (s scheme) positions() causal.Scheme { return causal.Scheme{Order: s.order, Tag: s.tag} }

// A stamp is a mark and its text, which is kept because many replies share it.
type stamp struct {
	mark merge.Position
	text string
}

// Position returns a causal position at or after all that this node has shown, of groups
// and services alike. It is empty below feature level 2.
func (s *Service) Position() string {
	if s.host.Cluster().Level < topology.Level2 {
		return ""
	}
	mark, last := s.host.Causal().Mark(), s.stamp.Load()
	if last == nil || last.mark != mark {
		last = &stamp{mark, s.positions().Format(mark)}
		s.stamp.Store(last)
	}
	return last.text
}

// After has all that this node proposes from now on ordered after a causal position from
// any node, or after a delivered message's cursor. It may wait to ask other nodes.
func (s *Service) After(ctx context.Context, text string) error {
	if last := s.stamp.Load(); last != nil && last.text == text {
		return nil
	}
	level := s.host.Cluster().Level
	p, err := s.positions().Parse(text)
	if err != nil {
		c, notCursor := s.parse(text)
		if notCursor != nil {
			return err
		}
		if err := level.Require(topology.Level2, "causal order"); err != nil {
			return err
		}
		p = c.at
	}
	if level < topology.Level2 { // only a node at that level issues positions
		return fault.New(fault.ErrUnavailable, "node %d has not reached feature level 2, which a causal position needs", s.self)
	}
	return s.host.Accept(ctx, p)
}
