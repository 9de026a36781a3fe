// Package routing knows who on this node listens to which channel, and fans
// parcels out to their outboxes.
//
// Locks are taken in this order: router, an address's or a topic's group, the
// broadcasts' group, outbox. The router's is never held while waiting for a
// group, so a long fan-out delays no other channel.
package routing

import (
	"sync"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// Feed brings the parcels of a channel to this node.
type Feed interface {
	// Listen returns when what is posted to channel reaches this node, and then
	// counts as a Retain. That lasts until each Retain has had its Release. Those
	// two do not block.
	Listen(channel Channel) error
	Retain(channel Channel)
	Release(channel Channel)
}

// Router is safe for concurrent use.
type Router struct {
	feed       Feed
	broadcasts *group

	mu     sync.RWMutex
	groups [auth.Broadcast + 1]map[string]*group // by a channel's action and name
}

// group is who listens to one channel. Delivery holds its lock throughout, so
// nothing reaches a member once Leave has returned.
type group struct {
	channel Channel
	users   int32 // members, attached or not; under the router's lock

	mu      sync.Mutex
	members []*Member
}

// Member is one way to reach a listener: an address of it, a subscription, or
// its share in the broadcasts.
type Member struct {
	listener *Listener
	group    *group // nil once it has left
	address  protocol.Address
	tail     string // address, encoded once
	slot     int32  // its place in the group, or -1; under the group's lock
}

// New returns a Router that nobody listens to. The feed always brings the broadcasts.
func New(feed Feed) *Router {
	r := &Router{feed: feed, broadcasts: &group{channel: Broadcasts, users: 1}}
	r.groups[auth.Send] = map[string]*group{}
	r.groups[auth.Publish] = map[string]*group{}
	r.groups[auth.Broadcast] = map[string]*group{"": r.broadcasts}
	return r
}

func (r *Router) find(channel Channel) *group {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.groups[channel.Action][channel.Name]
}

// Open returns a member that brings channel to an address of l, once it is
// attached. It may wait for other nodes. Leave must follow.
func (r *Router) Open(l *Listener, channel Channel, address protocol.Address) (*Member, error) {
	if err := r.feed.Listen(channel); err != nil {
		return nil, err
	}
	defer r.feed.Release(channel)
	return &Member{listener: l, group: r.use(channel), address: address, tail: l.tailOf(address), slot: -1}, nil
}

func (r *Router) use(channel Channel) *group {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.groups[channel.Action][channel.Name]
	if g == nil {
		g = &group{channel: channel}
		r.groups[channel.Action][channel.Name] = g
		r.feed.Retain(channel)
	}
	g.users++
	return g
}

func (r *Router) unuse(g *group) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if g.users--; g.users == 0 {
		delete(r.groups[g.channel.Action], g.channel.Name)
		r.feed.Release(g.channel)
	}
}

// Attach starts delivery to members of one listener and queues greeting, as one
// step: the greeting comes before any delivery, and whoever has seen it can be
// reached. A member of the broadcasts must come last.
func (r *Router) Attach(greeting protocol.Frame, members ...*Member) {
	for _, m := range members {
		m.group.mu.Lock()
		defer m.group.mu.Unlock()
	}
	members[0].listener.Push(greeting)
	for _, m := range members {
		m.attach()
	}
}

// attach needs the group's lock.
func (m *Member) attach() {
	m.slot = int32(len(m.group.members))
	m.group.members = append(m.group.members, m)
}

// Leave ends m in constant time. A nil member, or one that has left, is ignored.
// Calls for one member must not overlap.
func (r *Router) Leave(m *Member) {
	if m == nil || m.group == nil {
		return
	}
	g := m.group
	g.mu.Lock()
	if last := len(g.members) - 1; m.slot >= 0 {
		g.members[last].slot = m.slot
		g.members[m.slot] = g.members[last]
		g.members[last] = nil
		g.members = g.members[:last]
	}
	m.group = nil
	g.mu.Unlock()
	r.unuse(g)
}

// Address returns the one to which m delivers.
func (m *Member) Address() protocol.Address { return m.address }

func (m *Member) frame(head []byte) protocol.Frame { return protocol.Frame{Head: head, Tail: m.tail} }
