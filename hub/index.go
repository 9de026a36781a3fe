package hub

import (
	"sync"

	"github.com/signalhub-go/signalhub/protocol"
)

// member is one way to reach a session: an address of it, or a subscription.
type member struct {
	peer    *peer
	address protocol.Address
	tail    string // address, encoded once
	slot    int    // its place in the group, under the group's lock
}

func (p *peer) member(address protocol.Address) member {
	return member{peer: p, address: address, tail: address.Tail()}
}

func (m *member) frame(head []byte) protocol.Frame { return protocol.Frame{Head: head, Tail: m.tail} }

// group is who listens to one name. Delivery holds its lock throughout, so
// nothing reaches a member once remove has returned.
type group struct {
	mu      sync.RWMutex
	members []*member
}

// index finds the group of an address or of a topic. Its own lock is never held
// while waiting for a group, so a long fan-out delays no other name.
type index struct {
	cluster Cluster // nil for a single node
	prefix  string  // of its channels

	mu     sync.RWMutex
	groups map[string]*indexEntry
}

type indexEntry struct {
	group
	users int // members, and those about to be; under the index's lock
}

func (x *index) find(name string) *indexEntry {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.groups[name]
}

// listening runs attach when messages for name reach this node from all others.
// Each member keeps that up while it is in the index.
func (x *index) listening(name string, attach func() error) error {
	if x.cluster != nil {
		if err := x.cluster.Listen(x.prefix + name); err != nil {
			return err
		}
		defer x.cluster.Release(x.prefix + name)
	}
	return attach()
}

// add puts m under name and queues greeting, as one step: the greeting comes
// before any delivery, and whoever has seen it can be reached. It must be
// called from within listening.
func (x *index) add(name string, m *member, greeting protocol.Frame) {
	x.mu.Lock()
	entry := x.groups[name]
	if entry == nil {
		if entry = new(indexEntry); x.groups == nil {
			x.groups = map[string]*indexEntry{}
		}
		x.groups[name] = entry
	}
	entry.users++
	if x.cluster != nil {
		x.cluster.Retain(x.prefix + name)
	}
	x.mu.Unlock()

	entry.mu.Lock()
	defer entry.mu.Unlock()
	m.slot, entry.members = len(entry.members), append(entry.members, m)
	m.peer.Push(greeting)
}

// remove takes m from under name in constant time, if it is there.
func (x *index) remove(name string, m *member) {
	entry := x.find(name)
	if entry == nil || !entry.remove(m) {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.cluster != nil {
		x.cluster.Release(x.prefix + name)
	}
	if entry.users--; entry.users == 0 {
		delete(x.groups, name)
	}
}

func (g *group) remove(m *member) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	last := len(g.members) - 1
	if m.slot > last || g.members[m.slot] != m {
		return false
	}
	g.members[last].slot = m.slot
	g.members[m.slot], g.members[last] = g.members[last], nil
	g.members = g.members[:last]
	return true
}
