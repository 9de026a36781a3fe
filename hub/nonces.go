package hub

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

// nonce is the hash of what a client sent, so that all cost the same to keep.
type nonce [16]byte

func hashNonce(value protocol.Value) (n nonce, present bool) {
	text := []byte(value)
	if value.IsString() {
		text = value.Text()
	}
	if value.IsNull() || len(text) == 0 {
		return n, false
	}
	sum := sha256.Sum256(text)
	return nonce(sum[:]), true
}

// nonceStore remembers the nonces of successful refreshes, hub-wide.
type nonceStore interface {
	// check refuses a nonce that has been used.
	check(n nonce, now time.Time) error
	// claim is check and use in one step.
	claim(n nonce, tokenExpiry, now time.Time) error
}

type nonceCache struct {
	mu       sync.Mutex
	capacity int
	spent    *simplelru.LRU[nonce, nonceUse] // only peeked at, so the order is that of use
}

type nonceUse struct{ at, until int64 } // epoch ns and ms

func newNonceCache(capacity int) *nonceCache {
	spent, _ := simplelru.NewLRU[nonce, nonceUse](capacity, nil) // fails only below 1
	return &nonceCache{capacity: capacity, spent: spent}
}

func (c *nonceCache) check(n nonce, now time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.checkLocked(n, now)
}

func (c *nonceCache) checkLocked(n nonce, now time.Time) error {
	if use, ok := c.spent.Peek(n); ok && now.UnixMilli() < use.until {
		return errReplayed
	}
	return nil
}

func (c *nonceCache) claim(n nonce, tokenExpiry, now time.Time) error {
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
			return rateLimited(wait, "The hub's memory for nonces is full")
		}
	}
	c.spent.Add(n, nonceUse{now.UnixNano(), max(tokenExpiry.UnixMilli(), now.Add(minNonceLife).UnixMilli())})
	return nil
}

// sharedNonces are the cluster's. The node's own cache still knows its part
// after Redis has lost its data.
type sharedNonces struct {
	local   nonceStore
	cluster Cluster
}

func (s sharedNonces) check(n nonce, now time.Time) error {
	if err := s.local.check(n, now); err != nil {
		return err
	}
	used, err := s.cluster.NonceUsed(n[:])
	if used {
		return errReplayed
	}
	return err
}

func (s sharedNonces) claim(n nonce, tokenExpiry, now time.Time) error {
	claimed, err := s.cluster.ClaimNonce(n[:], max(tokenExpiry.Sub(now), minNonceLife))
	if err != nil {
		return err
	} else if !claimed {
		return errReplayed
	}
	_ = s.local.claim(n, tokenExpiry, now) // if it is full, the cluster still remembers
	return nil
}
