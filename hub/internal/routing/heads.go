package routing

import "github.com/signalhub-go/signalhub/protocol"

// maxRowSize is that of the largest publication that gains from the compact wire. A larger
// one goes as an envelope, which a session writes piece by piece.
const maxRowSize = 63 << 10

// Heads is the head of a publication, encoded at most once for each wire.
type Heads struct {
	Envelope []byte
	row      []byte
}

// On returns the head for a session on the compact wire or, with nil, on the other.
func (h *Heads) On(wire *protocol.Compact) []byte {
	if wire == nil || len(h.Envelope) > maxRowSize {
		return h.Envelope
	}
	if h.row == nil {
		h.row = wire.Row(h.Envelope)
	}
	return h.row
}
