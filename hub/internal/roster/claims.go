package roster

import (
	"hash/maphash"
	"maps"
	"slices"
	"sync"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// ClaimIndex finds the holders of the tokens that a revocation may cover. It keeps
// only hashes, so it costs a few dozen bytes a holder, and what it finds must be
// checked. The zero value is empty, and it is safe for concurrent use.
type ClaimIndex[T comparable] struct {
	mu    sync.Mutex
	first map[uint32]T
	more  map[uint32]map[T]struct{} // for the few keys that have several holders
}

// Keys are those under which a holder is indexed: four claims of two tokens. Zero is none.
type Keys [8]uint32

var keySeed = maphash.MakeSeed()

func keyOf(scope auth.Scope, value string) uint32 {
	if value == "" {
		return 0
	}
	return max(1, uint32(maphash.Comparable(keySeed, [2]string{string(scope), value})))
}

// Set indexes holder under the claims of up to two grants, which may be nil, and
// under no others. Keys is the holder's own, and calls for one holder must not overlap.
func (x *ClaimIndex[T]) Set(holder T, keys *Keys, grants ...*auth.Grant) {
	var next Keys
	for i, g := range grants {
		if g != nil {
			copy(next[4*i:], []uint32{
				keyOf(auth.ByFamily, g.Family), keyOf(auth.ByTokenID, g.TokenID), keyOf(auth.BySubject, g.Subject), keyOf(auth.ByActor, g.Actor),
			})
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	for i := range next {
		if next[i] != 0 && !slices.Contains(keys[:], next[i]) {
			x.add(next[i], holder)
		}
		if keys[i] != 0 && !slices.Contains(next[:], keys[i]) {
			x.remove(keys[i], holder)
		}
	}
	*keys = next
}

func (x *ClaimIndex[T]) add(key uint32, holder T) {
	if x.first == nil {
		x.first = map[uint32]T{}
		x.more = map[uint32]map[T]struct{}{}
	}
	switch first, isTaken := x.first[key]; {
	case !isTaken || first == holder:
		x.first[key] = holder
	case x.more[key] == nil:
		x.more[key] = map[T]struct{}{holder: {}}
	default:
		x.more[key][holder] = struct{}{}
	}
}

func (x *ClaimIndex[T]) remove(key uint32, holder T) {
	if x.first[key] == holder {
		delete(x.first, key)
	}
	delete(x.more[key], holder)
	if len(x.more[key]) == 0 {
		delete(x.more, key)
	}
}

// Find returns the holders that revocation may cover.
func (x *ClaimIndex[T]) Find(revocation auth.Revocation) (holders []T) {
	values := []string{revocation.Value}
	if revocation.Scope == auth.ByActor {
		values = slices.Compact(append(values, protocol.Address(revocation.Value).Path()))
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, value := range values {
		key := keyOf(revocation.Scope, value)
		if first, isTaken := x.first[key]; isTaken {
			holders = append(holders, first)
		}
		holders = slices.AppendSeq(holders, maps.Keys(x.more[key]))
	}
	return holders
}
