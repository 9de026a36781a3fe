package issuer

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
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

// clientAddress returns the nearest hop that is no trusted proxy: anything
// further left in X-Forwarded-For is the client's own word. An IPv6 client
// counts as its /64, all of which it usually has.
func (s *Issuer) clientAddress(r *http.Request) string {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	client := peer.Addr().Unmap()
	for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")) {
		trusted := slices.ContainsFunc(s.config.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(client) })
		address, err := netip.ParseAddr(strings.TrimSpace(hop))
		if !trusted || err != nil {
			break
		}
		client = address.Unmap()
	}
	if client.Is6() {
		return netip.PrefixFrom(client, 64).Masked().String()
	}
	return client.String()
}
