package server

import (
	"context"
	"strings"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// Positions is the node's side of causal order.
type Positions interface {
	// Position returns one at or after all that the node has shown, or "" if it has none to give.
	Position() string
	// After has what the node proposes from now on ordered after a position. It may wait.
	After(ctx context.Context, position string) error
}

// carryPositions has the call's codec take a position from its request, and add one to its
// reply. URingPaxos's calls have no field for it. Admin's may reach a node of any cluster,
// so they get a position only if they bring one.
func (k *call) carryPositions(method string, in *thriftio.Decoder) {
	service, _, multiplexed := strings.Cut(method, thrift.MULTIPLEXED_SEPARATOR)
	if !multiplexed || k.roles.Positions == nil {
		return
	}
	in.Follower = k
	if service != "Admin" {
		k.out.Positioner = k.roles.Positions
	}
}

// FollowPosition runs before the handler, and does not yield, so requests keep their order.
func (k *call) FollowPosition(position []byte) error {
	if err := k.roles.Positions.After(k, string(position)); err != nil {
		return k.refuse(err)
	}
	k.out.Positioner = k.roles.Positions
	return nil
}

// position is that of a reply which is made outside any call.
func (s *Server) position() string {
	roles, err := s.cfg.Roles()
	if err != nil || roles.Positions == nil {
		return ""
	}
	return roles.Positions.Position()
}
