package cluster

import "github.com/signalhub-go/signalhub/hub/internal/stored"

func (c *Cluster) KeptForTest() stored.Store { return c.keeper }
