package hub

import (
	"encoding/binary"
	"strings"
	"time"

	"github.com/signalhub-go/signalhub/auth"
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

// A channel is one of these and, but for the last, an address or a topic.
const (
	addressChannel   = "to:"
	topicChannel     = "topic:"
	broadcastChannel = "all"
)

// node is the hub as a Node, which keeps those methods out of its API.
type node struct{ *Hub }

func (p parcel) wire() (channel string, data []byte) {
	switch p.action {
	case auth.Send:
		return addressChannel + p.name, p.head
	case auth.Publish:
		return topicChannel + p.name, p.head
	}
	for _, field := range []string{p.name, string(p.except)} {
		data = append(binary.AppendUvarint(data, uint64(len(field))), field...)
	}
	return broadcastChannel, append(data, p.head...)
}

func unwire(channel string, data []byte) (p parcel, ok bool) {
	if address, ok := strings.CutPrefix(channel, addressChannel); ok {
		return parcel{action: auth.Send, name: address, head: data}, true
	}
	if topic, ok := strings.CutPrefix(channel, topicChannel); ok {
		return parcel{action: auth.Publish, name: topic, head: data}, true
	}
	var fields [2]string
	for i := range fields {
		size, n := binary.Uvarint(data)
		if n <= 0 || size > uint64(len(data)-n) {
			return p, false
		}
		fields[i], data = string(data[n:][:size]), data[n:][size:]
	}
	return parcel{auth.Broadcast, fields[0], protocol.Address(fields[1]), data}, true
}

func (n node) Deliver(channel string, data []byte) (delivered, failed int) {
	if q, ok := unwireQuestion(channel, data); ok {
		return 1, n.enforcer.answer(q)
	}
	p, ok := unwire(channel, data)
	if !ok {
		return 0, 0
	}
	defer n.keepBudget()
	t := n.deliver(p)
	return t.delivered, t.failed
}

func (n node) Displace(sessionID string) {
	if p, ok := n.peers.Get(&peer{id: sessionID}); ok {
		p.Close(protocol.ReasonDuplicateConnection)
	}
}

func (n node) Gap(channel string) {
	notice := protocol.Notice{Type: protocol.TypeGap, Payload: map[string]string{"reason": "cluster_interrupted"}}
	var entry *indexEntry
	if address, ok := strings.CutPrefix(channel, addressChannel); ok {
		entry = n.addresses.find(address)
	} else if topic, ok := strings.CutPrefix(channel, topicChannel); ok {
		entry = n.topics.find(topic)
	} else {
		for p := range n.eachPeer {
			p.mu.Lock()
			if p.own.address != "" {
				p.Notify(notice)
			}
			p.mu.Unlock()
		}
	}
	if entry != nil {
		entry.mu.RLock()
		defer entry.mu.RUnlock()
		for _, m := range entry.members {
			notice.To = m.address
			m.peer.Notify(notice)
		}
	}
}
