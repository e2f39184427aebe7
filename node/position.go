package node

import "context"

// Position returns a causal position at or after all that the node has acknowledged or
// delivered, for client.Client.After or another Node's. The node's own multicasts follow it
// by themselves. It is empty while the node is not running, and below feature level 2.
func (n *Node) Position() string {
	m, err := n.running()
	if err != nil {
		return ""
	}
	return m.groups.Position()
}

// After has the node's later multicasts ordered after position, as client.Client.After does.
func (n *Node) After(ctx context.Context, position string) error {
	m, err := n.running()
	if err != nil || position == "" {
		return err
	}
	return m.groups.After(ctx, position)
}
