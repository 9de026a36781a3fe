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
	a.attempt++
	resume := Object{"client": a.client, "attempt": a.attempt}
	maps.Copy(resume, a.places[strings.TrimRight(name, "0123456789")])
	for _, key := range []string{"ticket", "position", "attempt"} {
		resume[key] = cmp.Or(take(options, key), resume[key])
	}
	token := p.token(name, options)
	a.Ask(protocol.TypeConnect, nil, Object{"metadata": Object{"protocolVersion": protocol.Version, "authToken": token, "resume": resume}})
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
