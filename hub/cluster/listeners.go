package cluster

// Listeners returns how many nodes listen to channel. By it a hub knows whether
// all nodes have answered a question, such as how many sockets they have closed.
func (c *Cluster) Listeners(channel string) (int, error) {
	l, err := c.readyLink()
	if err != nil {
		return 0, err
	}
	// Redis counts who gets an empty packet, and each of them drops it.
	receivers, err := l.do(l.publishing(channel, nil)).AsInt64()
	if err != nil {
		return 0, errUnavailable
	}
	return int(receivers), nil
}
