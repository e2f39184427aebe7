package client

import (
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// An address may come to lead to another cluster: a name is reused, a port is forwarded
// elsewhere, or a cluster is wiped and made again. A connection cannot, since it ends at
// one process, and a process never leaves its cluster. So each connection says once which
// cluster it has reached, before it carries any request but a ping or a status.
//
// UDP replies need no check of their own. Their channel's random id comes over such a
// connection, and the Client drops datagrams that lack it.

var (
	pingFrame   = thriftio.Call("Admin:ping", &mrpd.PingRequest{}, 0)
	statusFrame = thriftio.Call("Admin:status", &mrpd.StatusRequest{}, 0)
)

// recognise fails unless cluster, which the node at addr has named, is the Client's. The
// first to be named becomes the Client's, unless Config.ClusterID has chosen one.
func (c *Client) recognise(addr, cluster string) error {
	if c.cluster.Load() == nil {
		c.cluster.CompareAndSwap(nil, new(cluster))
	}
	if ours := *c.cluster.Load(); ours != cluster {
		return fault.New(ErrWrongCluster, "%s is a node of cluster %s, but this client belongs to cluster %s", addr, cluster, ours)
	}
	return nil
}

// ping makes that call, and notes the cluster if the answer names one.
func (c *conn) ping(ctx context.Context) (*mrpd.PingResponse, error) {
	pong := new(mrpd.PingResponse)
	err := c.exchange(ctx, pingFrame, pong)
	if err == nil && pong.ClusterID != "" {
		c.cluster = pong.ClusterID
	}
	return pong, err
}

// identify fails unless the connection leads to the Client's cluster. A node that has yet
// to join a cluster refuses the ping, so it is sent nothing that it could run once it has.
func (c *conn) identify(ctx context.Context) error {
	if c.cluster == "" {
		if _, err := c.ping(ctx); err != nil {
			return err
		}
	}
	if c.cluster == "" { // a node of the first release names its cluster only in its status
		var status mrpd.StatusResponse
		if err := c.exchange(ctx, statusFrame, &status); err != nil {
			return err
		}
		c.cluster = status.ClusterID
	}
	if c.cluster == "" {
		return fault.New(ErrUnavailable, "%s does not say which cluster it belongs to", c.node.addr)
	}
	return c.node.c.recognise(c.node.addr, c.cluster)
}
