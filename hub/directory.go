package hub

import (
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/btree"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	maxPageSize    = 100
	maxPatternSize = 1 << 10
)

// listing is an entry of the directory. It never changes.
type listing struct {
	protocol.Actor
	holder *peer
}

func (l *listing) hasLabel(label string) bool {
	return label == "" || slices.Contains(l.Capabilities, label)
}

// directory holds the registered addresses in order. Routing does not use it,
// and a search runs on a copy-on-write snapshot, so it holds nothing up.
type directory struct {
	mu       sync.Mutex
	listings btree.Map[protocol.Address, *listing]
}

// put lists l and returns the listing that it displaces, if any.
func (d *directory) put(l *listing) *listing {
	d.mu.Lock()
	defer d.mu.Unlock()
	displaced, _ := d.listings.Set(l.Address, l)
	return displaced
}

// remove takes l out, unless it has been displaced.
func (d *directory) remove(l *listing) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if current, _ := d.listings.Get(l.Address); current == l {
		d.listings.Delete(l.Address)
	}
}

func (d *directory) snapshot() *btree.Map[protocol.Address, *listing] {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.listings.Copy()
}

// query is the payload of hub:discover and hub:list_actors. Its numbers are
// floats because senders write 1e2 and 10.0.
type query struct {
	Pattern    string  `json:"pattern"`
	Capability string  `json:"capability"`
	Limit      float64 `json:"limit"`
	Offset     float64 `json:"offset"`
}

type page struct {
	Actors  []protocol.Actor `json:"actors"`
	HasMore bool             `json:"hasMore"`
}

func (d *directory) search(q query) (found page, total int) {
	listings := d.snapshot()
	glob := protocol.ParseGlob(protocol.Address(q.Pattern).Path())
	prefix, skip := "@("+glob[0], q.Offset
	listings.Ascend(protocol.Address(prefix), func(address protocol.Address, l *listing) bool {
		switch {
		case !strings.HasPrefix(string(address), prefix):
			return false
		case !glob.Match(address.Path()) || !l.hasLabel(q.Capability):
		case skip >= 1:
			skip--
		case len(found.Actors) < int(q.Limit):
			found.Actors = append(found.Actors, l.Actor)
		default:
			found.HasMore = true
		}
		return !found.HasMore
	})
	return found, listings.Len()
}

func (p *peer) readQuery(r request) (q query, err error) {
	if err := p.require(auth.Discover, ""); err != nil {
		return q, err
	}
	if err := r.Payload.Unmarshal(&q); err != nil {
		return q, malformed("payload", err)
	}
	if q.Limit < 0 || q.Offset < 0 {
		return q, malformed("payload.limit and payload.offset", errors.New("must not be negative"))
	}
	if len(q.Pattern) > maxPatternSize {
		return q, malformed("payload.pattern", errors.New("is longer than any address"))
	}
	if q.Limit < 1 || q.Limit > maxPageSize {
		q.Limit = maxPageSize
	}
	if q.Pattern == "" {
		q.Pattern = "*"
	}
	return q, nil
}

func (p *peer) discover(r request) error {
	q, err := p.readQuery(r)
	if err != nil {
		return err
	}
	found, _ := p.hub.directory.search(q)
	return p.answerPage(r, protocol.TypeDiscovered, found)
}

func (p *peer) listActors(r request) error {
	q, err := p.readQuery(r)
	if err != nil {
		return err
	}
	found, total := p.hub.directory.search(query{Pattern: "*", Limit: q.Limit, Offset: q.Offset})
	return p.answerPage(r, protocol.TypeActorList, struct {
		page
		Total  int     `json:"total"`
		Offset float64 `json:"offset"`
		Limit  int     `json:"limit"`
	}{found, total, q.Offset, int(q.Limit)})
}

// answerPage treats a page like a send, so that large registrations of others
// cannot get the one who asks closed.
func (p *peer) answerPage(r request, kind string, payload any) error {
	frame := p.Encode(r.answer(kind, payload))
	if !p.Reserve(frame) {
		return protocol.Errorf(protocol.CodeLimitExceeded, "A page of %d bytes does not fit in the outbox; ask for fewer actors", frame.Size())
	}
	p.Commit(frame)
	return nil
}
