package roster

import (
	"hash/maphash"
	"slices"

	"github.com/tidwall/btree"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// Identified is anything with a unique id.
type Identified interface{ ID() string }

// ClaimIndex finds the holders of the tokens that a revocation may cover. It keeps
// only hashes, so it costs a hundred bytes a holder, and what it finds must be checked.
type ClaimIndex[T Identified] struct {
	seed    maphash.Seed
	entries *btree.BTreeG[claimEntry[T]]
}

type claimEntry[T any] struct {
	key    uint32
	isReal bool // and not the start of a search
	holder T
}

// Keys are those under which a holder is indexed: four claims of two tokens. Zero is none.
type Keys [8]uint32

// NewClaimIndex returns an empty index, which is safe for concurrent use.
func NewClaimIndex[T Identified]() *ClaimIndex[T] {
	return &ClaimIndex[T]{maphash.MakeSeed(), btree.NewBTreeG(func(a, b claimEntry[T]) bool {
		if a.key != b.key {
			return a.key < b.key
		}
		return b.isReal && (!a.isReal || a.holder.ID() < b.holder.ID())
	})}
}

func (x *ClaimIndex[T]) key(scope auth.Scope, value string) uint32 {
	if value == "" {
		return 0
	}
	return max(1, uint32(maphash.Comparable(x.seed, [2]string{string(scope), value})))
}

// Set indexes holder under the claims of up to two grants, which may be nil, and
// under no others. Keys is the holder's own, and calls for one holder must not overlap.
func (x *ClaimIndex[T]) Set(holder T, keys *Keys, grants ...*auth.Grant) {
	var next Keys
	for i, g := range grants {
		if g != nil {
			copy(next[4*i:], []uint32{
				x.key(auth.ByFamily, g.Family), x.key(auth.ByTokenID, g.TokenID), x.key(auth.BySubject, g.Subject), x.key(auth.ByActor, g.Actor),
			})
		}
	}
	for i := range next {
		if next[i] != 0 && !slices.Contains(keys[:], next[i]) {
			x.entries.Set(claimEntry[T]{next[i], true, holder})
		}
		if keys[i] != 0 && !slices.Contains(next[:], keys[i]) {
			x.entries.Delete(claimEntry[T]{keys[i], true, holder})
		}
	}
	*keys = next
}

// Find returns the holders that revocation may cover.
func (x *ClaimIndex[T]) Find(revocation auth.Revocation) (holders []T) {
	values := []string{revocation.Value}
	if revocation.Scope == auth.ByActor {
		values = slices.Compact(append(values, protocol.Address(revocation.Value).Path()))
	}
	for _, value := range values {
		key := x.key(revocation.Scope, value)
		x.entries.Ascend(claimEntry[T]{key: key}, func(e claimEntry[T]) bool {
			if e.key == key {
				holders = append(holders, e.holder)
			}
			return e.key == key
		})
	}
	return holders
}
