package cluster

import (
	"encoding/hex"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/redis/rueidis"
)

const (
	keyNonce = "signalhub:1:nonce:" // and its hash
	// maxNonceLife keeps tokens that last for years from filling Redis.
	maxNonceLife = 24 * time.Hour
	// maxReserveNonces is how many live nonces a node may have put in a Redis that was full.
	maxReserveNonces = 65_536

	claimScript = evenIfFull + `return redis.call('SET', KEYS[1], 1, 'NX', 'PX', ARGV[1])`
)

// NonceUsed implements hub.Cluster.
func (c *Cluster) NonceUsed(nonce []byte) (bool, error) {
	l, err := c.readyLink()
	if err != nil {
		return false, err
	}
	return hasValue(l.do(l.client.B().Get().Key(keyNonce + hex.EncodeToString(nonce)).Build()))
}

// ClaimNonce implements hub.Cluster.
func (c *Cluster) ClaimNonce(nonce []byte, keep time.Duration) (bool, error) {
	l, err := c.readyLink()
	if err != nil {
		return false, err
	}
	key := keyNonce + hex.EncodeToString(nonce)
	keep = min(keep, maxNonceLife)
	result := l.do(l.client.B().Set().Key(key).Value("1").Nx().Px(keep).Build())
	if isFull(result.Error()) {
		if !c.reserve.take(time.Now(), keep) {
			return false, errFull
		}
		result = l.do(l.client.B().Eval().Script(claimScript).Numkeys(1).Key(key).Arg(strconv.FormatInt(keep.Milliseconds(), 10)).Build())
	}
	return hasValue(result)
}

func hasValue(result rueidis.RedisResult) (bool, error) {
	err := result.Error()
	if err != nil && !errors.Is(err, rueidis.Nil) {
		return false, errUnavailable
	}
	return err == nil, nil
}

// nonceReserve counts the nonces that were written past Redis's limit, until they expire.
type nonceReserve struct {
	mu    sync.Mutex
	byEnd map[int64]int // by the Unix minute in which they expire
}

func (r *nonceReserve) take(now time.Time, keep time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	live := 0
	for minute, count := range r.byEnd {
		if minute < now.Unix()/60 {
			delete(r.byEnd, minute)
		} else {
			live += count
		}
	}
	if live >= maxReserveNonces {
		return false
	}
	if r.byEnd == nil {
		r.byEnd = map[int64]int{}
	}
	r.byEnd[now.Add(keep).Unix()/60]++
	return true
}
