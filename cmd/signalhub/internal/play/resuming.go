package play

import (
	"cmp"
	"maps"

	"github.com/signalhub-go/signalhub/protocol"
)

// resuming is what a client keeps from one socket to the next.
type resuming struct {
	client  string
	attempt int
	places  map[string]object // by topic, by an address's path, or "broadcasts"
}

// offer returns the next attempt's metadata.resume, with what options replace.
func (r *resuming) offer(actor string, options object) object {
	r.attempt++
	resume := object{"client": r.client, "attempt": r.attempt}
	maps.Copy(resume, r.places[actor])
	for _, key := range []string{"ticket", "position", "attempt"} {
		if options[key] != nil {
			resume[key] = options[key]
		}
	}
	return resume
}

// note keeps the ticket and the position that m brings, as docs/resume.md tells a client to.
func (r *resuming) note(m message) {
	if r == nil {
		return
	}
	standing, _ := m.Field("resume").(object)
	if position := protocol.Value(m.Raw).Get("position").Text(); len(position) > 0 {
		standing = object{"position": string(position)}
	}
	name := streamOf(m)
	for _, key := range []string{"ticket", "position"} {
		if standing[key] == nil {
			continue
		}
		if r.places[name] == nil {
			r.places[name] = object{}
		}
		r.places[name][key] = standing[key]
	}
}

func streamOf(m message) string {
	envelope := protocol.Value(m.Raw)
	metadata := envelope.Get("metadata")
	name := cmp.Or(string(metadata.Get("topic").Text()), string(envelope.Get("to").Text()))
	for _, member := range []string{"name", "actorAddress", "topic"} {
		// In a delivery, the payload is the sender's data and names nothing.
		if text, ok := m.Field(member).(string); ok && m.Field("resume") != nil && envelope.Get("position").IsNull() {
			name = text
		}
	}
	if string(metadata.Get("broadcast")) == "true" || m.Type == protocol.TypeListening || name == "" {
		return "broadcasts"
	}
	return protocol.Address(name).Path()
}
