package harness

// ZooKeeper returns the cluster's --zookeeper.
func (c *Cluster) ZooKeeper() string { return c.cfg.ZooKeeper }
