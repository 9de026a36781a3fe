package hubtest

import (
	"encoding/json"
	"fmt"
	"math"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
)

// Wire reads the frames of one socket, on whichever wire the hub agrees to.
type Wire struct {
	compact *protocol.Compact
	own     protocol.Address
}

// Read returns the messages in a frame, as envelopes. The Type of one that is unreadable says so.
func (w *Wire) Read(kind websocket.MessageType, frame []byte) (messages []Message) {
	if kind != websocket.MessageText || !json.Valid(frame) {
		return []Message{{Type: fmt.Sprintf("%v that is not JSON", kind), Raw: frame}}
	}
	if w.compact == nil || !protocol.IsList(frame) {
		return []Message{w.decode(frame, nil)}
	}
	items, err := protocol.Split(frame, math.MaxInt)
	if err != nil {
		return []Message{w.decode(frame, err)}
	}
	for _, item := range items {
		messages = append(messages, w.decode(w.compact.Expand(item, w.own)))
	}
	return messages
}

func (w *Wire) decode(envelope []byte, err error) Message {
	message := Message{Raw: envelope}
	if err == nil {
		err = json.Unmarshal(envelope, &message)
	}
	if err != nil {
		message.Type = fmt.Sprint("a message that is unreadable: ", err)
	}
	if message.Type == protocol.TypeConnected && message.Field("wire") == protocol.WireCompact {
		w.compact = protocol.NewCompact(protocol.Address(protocol.Value(envelope).Get("from").Text()))
		w.own = protocol.Address(protocol.Value(envelope).Get("to").Text())
	}
	return message
}
