package hub

import (
	"strings"
	"sync"

	"github.com/tidwall/btree"

	"github.com/signalhub-go/signalhub/protocol"
)

// listing is an entry of the directory. It never changes.
type listing struct {
	protocol.Actor
	holder *peer
}

// directory holds the registered addresses in order. Routing does not use it,
// and a search runs on a copy-on-write snapshot, so it holds nothing up.
type directory struct {
	cluster Cluster // if not nil, it holds them instead

	mu       sync.Mutex
	listings btree.Map[protocol.Address, *listing]
}

// put lists l, and ends the other session that held its address, if there is one.
func (d *directory) put(l *listing) error {
	if d.cluster != nil {
		return d.cluster.Register(l.holder.id, l.Actor)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if displaced, _ := d.listings.Set(l.Address, l); displaced != nil && displaced.holder != l.holder {
		displaced.holder.Close(protocol.ReasonDuplicateConnection)
	}
	return nil
}

// remove takes l out, unless it has been displaced.
func (d *directory) remove(l *listing) {
	if d.cluster != nil {
		d.cluster.Unregister(l.holder.id, l.Address)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if current, _ := d.listings.Get(l.Address); current == l {
		d.listings.Delete(l.Address)
	}
}

// search also returns the number of all registered addresses.
func (d *directory) search(q query) (found page, total int, err error) {
	glob := protocol.ParseGlob(protocol.Address(q.Pattern).Path())
	match := func(address protocol.Address) bool { return glob.Match(address.Path()) }
	actors, limit := d.actors, int(q.Limit)
	if d.cluster != nil {
		actors = d.cluster.Actors
	}
	list, total, err := actors("@("+glob[0], match, q.Capability, int(q.Offset), limit+1)
	return page{list[:min(len(list), limit)], len(list) > limit}, total, err
}

// actors is Cluster.Actors for a single node.
func (d *directory) actors(prefix string, match func(protocol.Address) bool, label string, offset, limit int) (page []protocol.Actor, total int, _ error) {
	d.mu.Lock()
	snapshot := d.listings.Copy()
	d.mu.Unlock()
	snapshot.Ascend(protocol.Address(prefix), func(address protocol.Address, l *listing) bool {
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
