package server

import (
	"cmp"
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Ping names the node and its cluster. It never yields, so the connection's next request
// starts only after it has set conn.expects.
func (a adminService) Ping(ctx context.Context, req *mrpd.PingRequest) (*mrpd.PingResponse, error) {
	k := callOf(ctx)
	if req != nil && req.GetClusterID() != "" {
		k.conn.expects = req.GetClusterID()
	}
	if err := cmp.Or(k.conn.checkCluster(), k.unready); err != nil {
		return nil, thriftio.Exception(err)
	}
	return &mrpd.PingResponse{Node: int32(a.cfg.NodeID), MessageLimit: int64(a.cfg.cluster().Limits.Message), ClusterID: a.cfg.ClusterID()}, nil
}

// checkCluster fails if the client has said that it expects another cluster than the node's.
// A node that has none yet serves nothing but its status in any case.
func (c *conn) checkCluster() error {
	if c.expects == "" {
		return nil
	}
	if ours := c.s.cfg.ClusterID(); ours != "" && ours != c.expects {
		return fault.New(fault.ErrWrongCluster, "node %d belongs to cluster %s, but this connection is meant for cluster %.64q", c.s.cfg.NodeID, ours, c.expects)
	}
	return nil
}
