// Package nonces remembers the nonces of refreshes, so that none works twice.
package nonces

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/signalhub-go/signalhub/protocol"
)

// minNonceLife is how long a nonce is remembered whatever else happens.
const minNonceLife = time.Minute

var errReplayed = protocol.Errorf(protocol.CodeNonceReplayed, "Nonce already used (replay attack detected)")

// Nonce is the hash of what a client sent, so that all cost the same to keep.
type Nonce [16]byte

// Hash returns the nonce in a request, if there is one.
func Hash(value protocol.Value) (n Nonce, present bool) {
	text := []byte(value)
	if value.IsString() {
		text = value.Text()
	}
	if value.IsNull() || len(text) == 0 {
		return n, false
	}
	sum := sha256.Sum256(text)
	return Nonce(sum[:]), true
}

// Store remembers the nonces of successful refreshes, hub-wide.
type Store interface {
	// Check refuses a nonce that has been used.
	Check(n Nonce, now time.Time) error
	// Claim is Check and use in one step.
	Claim(n Nonce, tokenExpiry, now time.Time) error
}

// Cache is the Store of one node.
type Cache struct {
	mu       sync.Mutex
	capacity int
	spent    *simplelru.LRU[Nonce, nonceUse] // only peeked at, so the order is that of use
}

type nonceUse struct{ at, until int64 } // epoch ns and ms

// NewCache returns a Cache with room for capacity nonces.
func NewCache(capacity int) *Cache {
	spent, _ := simplelru.NewLRU[Nonce, nonceUse](capacity, nil) // fails only below 1
	return &Cache{capacity: capacity, spent: spent}
}

// Check implements Store.
func (c *Cache) Check(n Nonce, now time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.checkLocked(n, now)
}

func (c *Cache) checkLocked(n Nonce, now time.Time) error {
	if use, ok := c.spent.Peek(n); ok && now.UnixMilli() < use.until {
		return errReplayed
	}
	return nil
}

// Claim implements Store.
func (c *Cache) Claim(n Nonce, tokenExpiry, now time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.checkLocked(n, now); err != nil {
		return err
	}
	for range 2 { // faster than they come, so the cache shrinks after a busy time
		if _, oldest, ok := c.spent.GetOldest(); ok && oldest.until <= now.UnixMilli() {
			c.spent.RemoveOldest()
		}
	}
	if _, oldest, _ := c.spent.GetOldest(); c.spent.Len() >= c.capacity {
		if wait := time.Unix(0, oldest.at).Add(minNonceLife).Sub(now); wait > 0 {
			full := protocol.Errorf(protocol.CodeRateLimited, "The hub's memory for nonces is full")
			full.RetryAfter = wait
			return full
		}
	}
	c.spent.Add(n, nonceUse{now.UnixNano(), max(tokenExpiry.UnixMilli(), now.Add(minNonceLife).UnixMilli())})
	return nil
}

// Cluster is the part of hub.Cluster that holds nonces.
type Cluster interface {
	NonceUsed(nonce []byte) (bool, error)
	ClaimNonce(nonce []byte, keep time.Duration) (claimed bool, err error)
}

// Shared nonces are the cluster's. The node's own cache still knows its part
// after Redis has lost its data.
type Shared struct {
	Local   Store
	Cluster Cluster
}

// Check implements Store.
func (s Shared) Check(n Nonce, now time.Time) error {
	if err := s.Local.Check(n, now); err != nil {
		return err
	}
	used, err := s.Cluster.NonceUsed(n[:])
	if used {
		return errReplayed
	}
	return err
}

// Claim implements Store.
func (s Shared) Claim(n Nonce, tokenExpiry, now time.Time) error {
	claimed, err := s.Cluster.ClaimNonce(n[:], max(tokenExpiry.Sub(now), minNonceLife))
	if err != nil {
		return err
	} else if !claimed {
		return errReplayed
	}
	_ = s.Local.Claim(n, tokenExpiry, now) // if it is full, the cluster still remembers
	return nil
}
