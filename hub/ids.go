package hub

import (
	"bytes"

	"github.com/google/uuid"

	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

// Recipients always get a string id, which a reply names as its correlationId.
// A sender that wrote the id 7 waits for 7 and not for "7", so its session
// remembers that it numbers its messages, and replies to it are turned back.

// identifyMessage returns r with an id for its recipients, and notes the kind
// of id that the session writes.
func (p *peer) identifyMessage(r input.Request) input.Request {
	switch {
	case r.ID.IsNumber():
		p.numbersMessages.Store(true)
	case len(r.ID.Text()) == 0:
		r.GivenID = uuid.NewString()
	case p.numbersMessages.Load() && r.ID.AsNumber().IsNumber():
		p.numbersMessages.Store(false)
	}
	return r
}

// withOwnIDs returns the head of a send as the session should get it. The size
// stays the same, so room that was reserved for head fits.
func (p *peer) withOwnIDs(head []byte) []byte {
	if !p.numbersMessages.Load() {
		return head
	}
	// The key comes before any application data, and a string cannot hold its bare quotes.
	_, rest, _ := bytes.Cut(head, []byte(`,"correlationId":`))
	quoted, _, _ := bytes.Cut(rest, []byte(`,"timestamp":`))
	number := protocol.Value(quoted).AsNumber()
	if !number.IsNumber() {
		return head
	}
	own := bytes.Clone(head)
	place := own[len(head)-len(rest):][:len(quoted)]
	for i := copy(place, number); i < len(place); i++ {
		place[i] = ' '
	}
	return own
}
