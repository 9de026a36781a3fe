package hub

import (
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// Cluster makes several hubs one; package cluster implements it on Redis. Each
// method returns within a few seconds, with a *protocol.Error if it fails.
type Cluster interface {
	// Start is called once, by New, with a channel that is always listened to.
	Start(node Node, channel string)
	Ready() error

	// Listen returns when what is forwarded to channel reaches this node, and
	// then counts as a Retain. The node listens until each Retain has had its
	// Release. Those two do not block.
	Listen(channel string) error
	Retain(channel string)
	Release(channel string)
	// Forward has every node that listens to channel, this one too, deliver
	// data. It calls done, which must not block, with the sum of their counts.
	Forward(channel string, data []byte, done func(delivered, failed int, err error))
	// Sharded reports that order is kept only within a channel.
	Sharded() bool

	// Register lists an actor, and has the session that held its address displaced.
	Register(sessionID string, actor protocol.Actor) error
	// Unregister does not block.
	Unregister(sessionID string, address protocol.Address)
	// Actors returns a page of the addresses that start with prefix and that
	// match accepts, in order. With a label, only the actors that have it count.
	Actors(prefix string, match func(protocol.Address) bool, label string, offset, limit int) (page []protocol.Actor, total int, err error)

	NonceUsed(nonce []byte) (bool, error)
	ClaimNonce(nonce []byte, keep time.Duration) (claimed bool, err error)
}

// Node is what a Cluster asks of its hub. None of its methods blocks.
type Node interface {
	Deliver(channel string, data []byte) (delivered, failed int)
	// Displace ends a session whose registration another has taken.
	Displace(sessionID string)
	// Gap says that messages on channel, or on any if it is empty, may have been missed.
	Gap(channel string)
}
