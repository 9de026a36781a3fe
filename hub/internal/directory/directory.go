// Package directory lists the registered addresses for discovery, and bounds
// what one actor may store there. Routing does not use it.
package directory

import (
	"sync"

	"github.com/signalhub-go/signalhub/protocol"
)

// listingOverhead is about what a listing costs besides its text.
const listingOverhead = 256

// Listing is an entry of the directory. It never changes.
type Listing struct {
	protocol.Actor
	Session string // that holds the address
	Owner   string // that session's actor
}

func (l *Listing) size() int {
	size := listingOverhead + 2*len(l.Address) + len(l.Metadata)
	for _, label := range l.Capabilities {
		size += len(label) + len(`"",`)
	}
	return size
}

// Store holds the listings of one node, or of a cluster.
type Store interface {
	// Put lists l, and has the other session that held its address displaced. It
	// fails if the owner's listings on all nodes would be larger than limit.
	Put(l *Listing, limit int) error
	// Remove takes l out, unless it has been displaced. It does not block.
	Remove(l *Listing)
	// Actors is hub.Cluster's.
	Actors(prefix string, match func(protocol.Address) bool, label string, offset, limit int) (page []protocol.Actor, total int, err error)
}

// Directory is safe for concurrent use.
type Directory struct {
	store Store
	limit int

	mu       sync.Mutex
	accounts map[string]*account // by owner
}

// account is what an owner's sessions on this node have listed.
type account struct {
	size     int
	listings map[protocol.Address]*Listing
}

// New returns a Directory in which one owner's listings may have limit bytes.
func New(store Store, limit int) *Directory {
	return &Directory{store: store, limit: limit, accounts: map[string]*account{}}
}

// Put lists l in place of whatever had its address. It may wait for other nodes.
func (d *Directory) Put(l *Listing) error {
	replaced, fits := d.swap(l, nil, l)
	if !fits {
		return protocol.Errorf(protocol.CodeLimitExceeded, "An actor's registrations may have %d bytes in all", d.limit)
	}
	err := d.store.Put(l, d.limit)
	if err != nil {
		d.swap(l, l, replaced)
	}
	return err
}

// Remove takes l out, unless it has been displaced.
func (d *Directory) Remove(l *Listing) {
	d.swap(l, l, nil)
	d.store.Remove(l)
}

// swap puts next, or nothing, at the address of l in its owner's account. If only
// is not nil, it must be what is there.
func (d *Directory) swap(l, only, next *Listing) (replaced *Listing, done bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	a := d.accounts[l.Owner]
	if a == nil {
		a = &account{listings: map[protocol.Address]*Listing{}}
	}
	replaced, size := a.listings[l.Address], a.size
	if replaced != nil {
		size -= replaced.size()
	}
	if next != nil {
		size += next.size()
	}
	if only != nil && only != replaced || only == nil && size > d.limit {
		return nil, false
	}
	a.size = size
	a.listings[l.Address] = next
	d.accounts[l.Owner] = a
	if next == nil {
		delete(a.listings, l.Address)
	}
	if len(a.listings) == 0 {
		delete(d.accounts, l.Owner)
	}
	return replaced, true
}

// Query selects a page of actors.
type Query struct {
	Pattern, Label string
	Offset, Limit  int
}

// Page is the answer to a Query.
type Page struct {
	Actors  []protocol.Actor `json:"actors"`
	HasMore bool             `json:"hasMore"`
}

// Search also returns the number of all registered addresses.
func (d *Directory) Search(q Query) (page Page, total int, err error) {
	glob := protocol.ParseGlob(protocol.Address(q.Pattern).Path())
	match := func(address protocol.Address) bool { return glob.Match(address.Path()) }
	found, total, err := d.store.Actors("@("+glob[0], match, q.Label, q.Offset, q.Limit+1)
	return Page{found[:min(len(found), q.Limit)], len(found) > q.Limit}, total, err
}
