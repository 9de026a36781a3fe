package routing

import (
	"encoding/binary"
	"strings"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/stream"
	"github.com/signalhub-go/signalhub/protocol"
)

// Channel is what can be listened to: an address, a topic, or the broadcasts.
type Channel struct {
	Action auth.Action // Send, Publish or Broadcast
	Name   string      // the address or the topic
}

// Broadcasts is the one channel of all broadcasts.
var Broadcasts = Channel{Action: auth.Broadcast}

// Address returns the channel of the sends to a.
func Address(a protocol.Address) Channel { return Channel{auth.Send, string(a)} }

// Topic returns the channel of the publications on a topic.
func Topic(name string) Channel { return Channel{auth.Publish, name} }

// The names by which nodes know a channel.
const (
	addressPrefix  = "to:"
	topicPrefix    = "topic:"
	broadcastsName = "all"
)

func (c Channel) String() string {
	switch c.Action {
	case auth.Send:
		return addressPrefix + c.Name
	case auth.Publish:
		return topicPrefix + c.Name
	}
	return broadcastsName
}

// ParseChannel undoes Channel.String.
func ParseChannel(name string) Channel {
	if address, ok := strings.CutPrefix(name, addressPrefix); ok {
		return Channel{auth.Send, address}
	}
	if topic, ok := strings.CutPrefix(name, topicPrefix); ok {
		return Topic(topic)
	}
	return Broadcasts
}

// Target returns what a narrowed capability is matched against.
func (c Channel) Target() string {
	if c.Action == auth.Send {
		return protocol.Address(c.Name).Path()
	}
	return c.Name
}

// Parcel is an admitted message, encoded once for all of its recipients.
type Parcel struct {
	Channel
	Label  string           // if set, a broadcast is only for the actors that have it
	Except protocol.Address // left out of a broadcast
	Head   []byte
	// At is the parcel's place in its channel's stream, if it was recorded. Head then has it too.
	At stream.Position
	// Link is its place in a mailbox or a history, if it was stored. It is then not recorded.
	Link stream.Link

	heads Heads // of a publication that is being delivered
}

// headOn returns the head of a publication for a session on the given wire.
func (p *Parcel) headOn(wire *protocol.Compact) []byte {
	p.heads.Envelope = p.Head
	return p.heads.On(wire)
}

// Plain returns the head without a position.
func (p Parcel) Plain() []byte {
	if p.At.IsZero() {
		return p.Head
	}
	return stream.Unmarked(p.Head)
}

// Outcome counts the outboxes that took a parcel and those that had no room.
type Outcome struct {
	Delivered, Failed int
	// IsRecorded says that the parcel waits in its stream for those who are away or behind.
	IsRecorded bool
	// Verdict is other than stream.New if the parcel was held back as a repeat.
	Verdict stream.Verdict
	// Obstacle says why a send has failed, if it was not for a full outbox.
	Obstacle string
}

// Preamble returns what goes before Head when a parcel is kept or leaves the node.
func (p Parcel) Preamble() (preamble []byte) {
	if p.Channel == Broadcasts {
		for _, field := range []string{p.Label, string(p.Except)} {
			preamble = append(binary.AppendUvarint(preamble, uint64(len(field))), field...)
		}
	}
	return preamble
}

// Pack returns the preamble and the head in one.
func (p Parcel) Pack() []byte {
	if preamble := p.Preamble(); preamble != nil {
		return append(preamble, p.Head...)
	}
	return p.Head
}

// Unpack undoes Pack, and leaves At zero. The parcel's head is part of data.
func Unpack(channel Channel, data []byte) (p Parcel, ok bool) {
	var fields [2]string
	for i := 0; channel == Broadcasts && i < len(fields); i++ {
		size, n := binary.Uvarint(data)
		if n <= 0 || size > uint64(len(data)-n) {
			return p, false
		}
		fields[i] = string(data[n:][:size])
		data = data[n:][size:]
	}
	return Parcel{Channel: channel, Label: fields[0], Except: protocol.Address(fields[1]), Head: data}, true
}
