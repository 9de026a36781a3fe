package directory

import (
	"strings"
	"sync"

	"github.com/tidwall/btree"

	"github.com/signalhub-go/signalhub/protocol"
)

// Local is the Store of a single node. A search runs on a copy-on-write snapshot,
// so it holds nothing up.
type Local struct {
	Displace func(sessionID string) // must not block

	mu       sync.Mutex
	listings btree.Map[protocol.Address, *Listing]
}

// Put implements Store. The Directory's own account is the whole truth here.
func (s *Local) Put(l *Listing, _ int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if displaced, _ := s.listings.Set(l.Address, l); displaced != nil && displaced.Session != l.Session {
		s.Displace(displaced.Session)
	}
	return nil
}

// Remove implements Store.
func (s *Local) Remove(l *Listing) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if current, _ := s.listings.Get(l.Address); current == l {
		s.listings.Delete(l.Address)
	}
}

// Actors implements Store.
func (s *Local) Actors(prefix string, match func(protocol.Address) bool, label string, offset, limit int) (page []protocol.Actor, total int, _ error) {
	s.mu.Lock()
	snapshot := s.listings.Copy()
	s.mu.Unlock()
	snapshot.Ascend(protocol.Address(prefix), func(address protocol.Address, l *Listing) bool {
		switch {
		case !strings.HasPrefix(string(address), prefix):
			return false
		case !match(address) || !l.HasLabel(label):
		case offset > 0:
			offset--
		default:
			page = append(page, l.Actor)
		}
		return len(page) < limit
	})
	return page, snapshot.Len(), nil
}

// Cluster is the part of hub.Cluster that holds listings.
type Cluster interface {
	Register(sessionID string, actor protocol.Actor) error
	Unregister(sessionID string, address protocol.Address)
	Actors(prefix string, match func(protocol.Address) bool, label string, offset, limit int) (page []protocol.Actor, total int, err error)
}

// accountant is a Cluster that can bound an owner's listings over all nodes. With
// any other, the bound holds for each node.
type accountant interface {
	RegisterWithin(sessionID, owner string, actor protocol.Actor, size, limit int) error
}

// Shared is the Store of a cluster.
type Shared struct{ Cluster }

// Put implements Store.
func (s Shared) Put(l *Listing, limit int) error {
	if cluster, ok := s.Cluster.(accountant); ok {
		return cluster.RegisterWithin(l.Session, l.Owner, l.Actor, l.size(), limit)
	}
	return s.Register(l.Session, l.Actor)
}

// Remove implements Store.
func (s Shared) Remove(l *Listing) { s.Unregister(l.Session, l.Address) }
