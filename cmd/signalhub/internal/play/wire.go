package play

import (
	"encoding/json"
	"fmt"
	"math"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
)

// message is what a socket received.
type message struct {
	Type          string
	CorrelationID any
	Payload       any

	raw []byte // as an envelope, on either wire
}

// field returns a member of the payload.
func (m message) field(name string) any {
	payload, _ := m.Payload.(object)
	return payload[name]
}

// wire reads the frames of one socket, on whichever wire the hub agrees to.
type wire struct {
	compact *protocol.Compact
	own     protocol.Address
}

// read returns the messages in a frame. The Type of one that is unreadable says so, in more words than a line can ask for.
func (w *wire) read(kind websocket.MessageType, frame []byte) (messages []message) {
	if kind != websocket.MessageText || !json.Valid(frame) {
		return []message{{Type: "a frame that is not JSON text", raw: frame}}
	}
	if w.compact == nil || !protocol.IsList(frame) {
		return []message{w.decode(frame, nil)}
	}
	items, err := protocol.Split(frame, math.MaxInt)
	if err != nil {
		return []message{w.decode(frame, err)}
	}
	for _, item := range items {
		messages = append(messages, w.decode(w.compact.Expand(item, w.own)))
	}
	return messages
}

func (w *wire) decode(envelope []byte, err error) message {
	m := message{raw: envelope}
	if err == nil {
		err = json.Unmarshal(envelope, &m)
	}
	if err != nil {
		m.Type = fmt.Sprint("a message that is unreadable: ", err)
	}
	if m.Type == protocol.TypeConnected && m.field("wire") == protocol.WireCompact {
		w.compact = protocol.NewCompact(protocol.Address(protocol.Value(envelope).Get("from").Text()))
		w.own = protocol.Address(protocol.Value(envelope).Get("to").Text())
	}
	return m
}
