// Package event has what a hub tells its backend, and the form in which that waits in a store.
package event

import (
	"bytes"
	"slices"

	"github.com/signalhub-go/signalhub/protocol"
)

// The types of events.
const (
	Online   = "actor.online"
	Offline  = "actor.offline"
	Entered  = "presence.entered"
	Left     = "presence.left"
	Revoked  = "login.revoked"
	Security = "security"
	Message  = "message"
)

// Types lists them all.
var Types = []string{Online, Offline, Entered, Left, Revoked, Security, Message}

// Event is one thing that has happened.
type Event struct {
	Type string
	// ID is set if the event may be stored twice. Otherwise its number in the store serves.
	ID      string
	Address protocol.Address // of the actor, whose events keep their order
	Topic   string           // is not stored
	Data    protocol.Value   // an object
}

// Encode returns the fields with zero bytes between them, as presence.lua writes them too.
func (e Event) Encode() []byte {
	return slices.Concat([]byte(e.Type+"\x00"+e.ID+"\x00"+string(e.Address)+"\x00"), e.Data)
}

// Decode undoes Encode. The event's data is part of letter.
func Decode(letter []byte) Event {
	var fields [4][]byte
	copy(fields[:], bytes.SplitN(letter, []byte{0}, len(fields)))
	return Event{Type: string(fields[0]), ID: string(fields[1]), Address: protocol.Address(fields[2]), Data: fields[3]}
}

// About is the start of every event's data.
type About struct {
	Address protocol.Address `json:"address"`
	Actor   string           `json:"actorId"`
	Subject string           `json:"sub"`
	Topic   string           `json:"topic,omitempty"`
}

// AboutActor returns the About of an actor's path.
func AboutActor(actor, subject string) About {
	return About{Address: protocol.AddressOf(actor), Actor: actor, Subject: subject}
}
