package hubtest

import (
	"cmp"
	"encoding/json"
	"maps"
	"strings"

	"github.com/signalhub-go/signalhub/protocol"
)

// resuming is what a client keeps from one socket to the next.
type resuming struct {
	client  string
	attempt int
	places  map[string]Object // by topic, by an address's path, or "broadcasts"
}

func (p *play) resume(name string, before *actor, options Object) {
	if other, ok := take(options, "as").(string); ok {
		before = p.actors[other]
	}
	a := p.actors[name]
	a.resuming = &resuming{client: "the client " + name, places: map[string]Object{}}
	if before != nil && before.resuming != nil {
		a.resuming = before.resuming
	}
	replaced := Object{}
	for _, key := range []string{"ticket", "position", "attempt"} {
		if value := take(options, key); value != nil {
			replaced[key] = value
		}
	}
	offer := offerToAcknowledge(options, Object{})
	envelope := a.optIn(strings.TrimRight(name, "0123456789"), p.token(name, options), replaced)
	maps.Copy(envelope["metadata"].(Object), offer)
	a.Ask(protocol.TypeConnect, nil, envelope)
}

// note keeps the ticket and the position that m brings, as docs/protocol.md tells a client to.
func (r *resuming) note(m Message) {
	var envelope struct {
		Position, To string
		Metadata     struct {
			Topic     string
			Broadcast bool
		}
	}
	if r == nil || json.Unmarshal(m.Raw, &envelope) != nil {
		return
	}
	name := protocol.Address(cmp.Or[any](m.Field("topic"), m.Field("actorAddress"), m.Field("name"), cmp.Or(envelope.Metadata.Topic, envelope.To)).(string)).Path()
	if envelope.Metadata.Broadcast || m.Type == protocol.TypeListening || name == "" {
		name = "broadcasts"
	}
	standing, _ := m.Field("resume").(Object)
	if envelope.Position != "" {
		standing = Object{"position": envelope.Position}
	}
	for _, key := range []string{"ticket", "position"} {
		if standing[key] == nil {
			continue
		}
		if r.places[name] == nil {
			r.places[name] = Object{}
		}
		r.places[name][key] = standing[key]
	}
}

// Resumer is a scripted client that opts in to resume, and follows its own address.
type Resumer struct {
	*Client
	resuming
	actor string
}

// NewResumer returns one that has yet to connect.
func NewResumer(actor string) *Resumer {
	return &Resumer{resuming: resuming{client: "the client " + actor, places: map[string]Object{}}, actor: actor}
}

// Connect opens a new socket, and returns the reason if the hub reports a gap.
func (r *Resumer) Connect(w *World) (gap any) {
	w.t.Helper()
	r.Client = w.Open()
	r.Ask(protocol.TypeConnect, nil, r.optIn(r.actor, Token(r.actor), nil))
	return r.Take(protocol.TypeConnected).Field("resume").(Object)["gap"]
}

// Take is Expect that keeps the position.
func (r *Resumer) Take(kind string) Message {
	r.t.Helper()
	message := r.Expect(kind)
	r.note(message)
	return message
}

// optIn returns the metadata of the next attempt, with what options replace.
func (r *resuming) optIn(actor, token string, options Object) Object {
	r.attempt++
	resume := Object{"client": r.client, "attempt": r.attempt}
	maps.Copy(resume, r.places[actor])
	maps.Copy(resume, options)
	return Object{"metadata": Object{"protocolVersion": protocol.Version, "authToken": token, "resume": resume}}
}
