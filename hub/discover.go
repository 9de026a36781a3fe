package hub

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	maxPageSize    = 100
	maxPatternSize = 1 << 10
)

// query is the payload of hub:discover and hub:list_actors. Its numbers are
// floats because senders write 1e2 and 10.0.
type query struct {
	Pattern, Capability string
	Limit, Offset       float64
}

type page struct {
	Actors  []protocol.Actor `json:"actors"`
	HasMore bool             `json:"hasMore"`
}

func (p *peer) readQuery(r input.Request) (q query, err error) {
	if err := p.require(r, auth.Discover, ""); err != nil {
		return q, err
	}
	if err := r.CheckPayload("pattern", "capability", "limit", "offset"); err != nil {
		return q, err
	}
	if err := cmp.Or(
		readMember("pattern", r.Payload.Get("pattern"), &q.Pattern, "a string"),
		readMember("capability", r.Payload.Get("capability").AsString(), &q.Capability, "a string"),
		readMember("limit", r.Payload.Get("limit").AsNumber(), &q.Limit, "a number"),
		readMember("offset", r.Payload.Get("offset").AsNumber(), &q.Offset, "a number"),
	); err != nil {
		return q, err
	}
	if q.Limit < 0 || q.Offset < 0 {
		return q, input.Malformed("payload.limit and payload.offset", errors.New("must not be negative"))
	}
	if len(q.Pattern) > maxPatternSize {
		return q, input.Malformed("payload.pattern", errors.New("is longer than any address"))
	}
	if q.Limit < 1 || q.Limit > maxPageSize {
		q.Limit = maxPageSize
	}
	if q.Offset = min(math.Floor(q.Offset), math.MaxInt32); q.Pattern == "" {
		q.Pattern = "*"
	}
	return q, nil
}

func readMember(name string, value protocol.Value, into any, kind string) error {
	if value.Unmarshal(into) != nil {
		return input.Malformed("payload", fmt.Errorf("has the wrong type at /%s, which must be %s", name, kind))
	}
	return nil
}

func (p *peer) discover(r input.Request) error {
	q, err := p.readQuery(r)
	if err != nil {
		return err
	}
	found, _, err := p.hub.directory.search(q)
	if err != nil {
		return err
	}
	return p.answerPage(r, protocol.TypeDiscovered, found)
}

func (p *peer) listActors(r input.Request) error {
	q, err := p.readQuery(r)
	if err != nil {
		return err
	}
	if protocol.Address(q.Pattern).Path() != "*" || q.Capability != "" {
		return input.Malformed(protocol.TypeListActors, errors.New("lists every actor; to filter by pattern or capability, send hub:discover"))
	}
	found, total, err := p.hub.directory.search(q)
	if err != nil {
		return err
	}
	return p.answerPage(r, protocol.TypeActorList, struct {
		page
		Total  int     `json:"total"`
		Offset float64 `json:"offset"`
		Limit  int     `json:"limit"`
	}{found, total, q.Offset, int(q.Limit)})
}

// answerPage treats a page like a send, so that large registrations of others
// cannot get the one who asks closed.
func (p *peer) answerPage(r input.Request, kind string, payload any) error {
	frame := p.Encode(r.Answer(kind, payload))
	if !p.Reserve(frame) {
		return protocol.Errorf(protocol.CodeLimitExceeded, "A page of %d bytes does not fit in the outbox; ask for fewer actors", frame.Size())
	}
	p.Commit(frame)
	return nil
}
