// Package transport takes an admitted parcel to every node that listens to its
// channel, and tells the sender the outcome. Local does that for a single node,
// and Clustered through a hub.Cluster.
package transport

import (
	"context"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/routing"
	"github.com/signalhub-go/signalhub/protocol"
)

// Transport is safe for concurrent use.
type Transport interface {
	routing.Feed
	// Ready returns why nothing can be posted at present, or nil.
	Ready() error
	// Post has p delivered, and then gives the receipt back to from, once. That may
	// be after it returns, and it waits while from has too much under way.
	Post(p routing.Parcel, from Sender, receipt Receipt)
	// Ask returns the sum of the answers of the other nodes, and whether all have
	// answered. This node may be asked too.
	Ask(ctx context.Context, q Question) (sum int, complete bool)
}

// Node is what a Transport asks of its hub. None of its methods blocks.
type Node interface {
	Deliver(routing.Parcel) routing.Outcome
	// Interrupted says that parcels on a channel may have been missed.
	Interrupted(routing.Channel)
	// Displace ends a session whose registration another has taken.
	Displace(sessionID string)
	Answer(Question) int
}

// Sender is a session, or the hub itself.
type Sender interface {
	// Posted must not block.
	Posted(channel routing.Channel, receipt Receipt, outcome routing.Outcome, err error)
	// Window is nil for a sender that waits for each outcome by itself.
	Window() *Window
}

// Receipt is what a sender needs to answer the request behind a parcel.
type Receipt struct {
	RequestID, MessageID protocol.Value // valid until Posted returns
	To                   protocol.Address
	At                   time.Time
	IsWanted             bool // also after success
}

// Local is the Transport of a single node.
type Local struct{ Node Node }

// Listen implements Transport.
func (*Local) Listen(routing.Channel) error { return nil }

// Retain implements Transport.
func (*Local) Retain(routing.Channel) {}

// Release implements Transport.
func (*Local) Release(routing.Channel) {}

// Ready implements Transport.
func (*Local) Ready() error { return nil }

// Post implements Transport.
func (t *Local) Post(p routing.Parcel, from Sender, receipt Receipt) {
	from.Posted(p.Channel, receipt, t.Node.Deliver(p), nil)
}

// Ask implements Transport.
func (*Local) Ask(context.Context, Question) (int, bool) { return 0, true }
