package hubtest

import (
	"maps"

	"github.com/signalhub-go/signalhub/protocol"
)

// Resumer is a scripted client that opts in to resume, and follows its own address.
type Resumer struct {
	*Client
	actor   string
	attempt int
	place   Object // the ticket and the last position
}

// NewResumer returns one that has yet to connect.
func NewResumer(actor string) *Resumer { return &Resumer{actor: actor, place: Object{}} }

// Connect opens a new socket, and returns the reason if the hub reports a gap.
func (r *Resumer) Connect(w *World) (gap any) {
	w.t.Helper()
	r.Client = w.Open()
	r.attempt++
	resume := Object{"client": "the client " + r.actor, "attempt": r.attempt}
	maps.Copy(resume, r.place)
	r.Ask(protocol.TypeConnect, nil, Object{"metadata": Object{"protocolVersion": protocol.Version, "authToken": Token(r.actor), "resume": resume}})
	standing := r.Expect(protocol.TypeConnected).Field("resume").(Object)
	for _, key := range []string{"ticket", "position"} {
		if standing[key] != nil {
			r.place[key] = standing[key]
		}
	}
	return standing["gap"]
}

// Take is Expect that keeps the position of a send.
func (r *Resumer) Take(kind string) Message {
	r.t.Helper()
	message := r.Expect(kind)
	envelope := protocol.Value(message.Raw)
	metadata := envelope.Get("metadata")
	if position := envelope.Get("position"); position.IsString() && metadata.Get("topic").IsNull() && metadata.Get("broadcast").IsNull() {
		r.place["position"] = string(position.Text())
	}
	return message
}
