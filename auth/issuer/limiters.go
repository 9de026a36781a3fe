package issuer

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

// maxLimiters bounds the memory; the key that was seen longest ago starts afresh.
const maxLimiters = 100_000

// limiters limits each key apart. A nil one limits nothing.
type limiters struct {
	perMinute int
	mu        sync.Mutex
	byKey     *simplelru.LRU[string, *rate.Limiter]
}

func newLimiters(perMinute int) *limiters {
	if perMinute < 0 {
		return nil
	}
	byKey, _ := simplelru.NewLRU[string, *rate.Limiter](maxLimiters, nil) // fails only below 1
	return &limiters{perMinute: perMinute, byKey: byKey}
}

// take counts one event, or returns a time after which it would be allowed.
func (l *limiters) take(key string, now time.Time) (wait time.Duration) {
	if l == nil {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	interval := time.Minute / time.Duration(l.perMinute)
	limiter, ok := l.byKey.Get(key)
	if !ok {
		limiter = rate.NewLimiter(rate.Every(interval), 2*l.perMinute)
		l.byKey.Add(key, limiter)
	}
	if limiter.AllowN(now, 1) {
		return 0
	}
	return interval
}

// limitInvalid counts an invalid token against the client's address. A valid one
// is never held back, or one bad client could lock out all who share its address.
func (s *Issuer) limitInvalid(r *http.Request, err error) error {
	if errors.Is(err, ErrInvalidToken) {
		if wait := s.invalidLimits.take(limitKey(remoteOf(r.Context())), time.Now()); wait > 0 {
			return rateLimited(wait)
		}
	}
	return err
}

// limitKey drops the port. An IPv6 client counts as its /64, all of which it
// usually has.
func limitKey(remote string) string {
	if host, _, err := net.SplitHostPort(remote); err == nil {
		remote = host
	}
	client, _ := netip.ParseAddr(remote)
	client = client.Unmap()
	if client.Is6() {
		return netip.PrefixFrom(client, 64).Masked().String()
	}
	return client.String()
}
