package client

import (
	"math/rand/v2"
	"time"
)

const (
	defaultMinBackoff = 500 * time.Millisecond
	// lastingConnection is how long a connection must hold to reset the backoff.
	lastingConnection = 10 * time.Second
	// There are at most maxAttempts in any attemptWindow. The window shrinks with a
	// MinBackoff below the default.
	maxAttempts   = 15
	attemptWindow = 20 * time.Second
	// While a hub restarts, attempts are this far apart. These shrink likewise.
	shortestReturn = 1500 * time.Millisecond
	longestReturn  = 2500 * time.Millisecond
)

// backoff paces the attempts to connect. It is given the time.
type backoff struct {
	least, most time.Duration
	failures    int                    // since a connection last lasted
	recent      [maxAttempts]time.Time // when the last attempts began, oldest first

	heldUntil    time.Time // when the hub lets go of the client's streams
	isRestarting bool      // the hub has said that it shuts down
	spread       time.Duration
}

// parting is how an attempt has ended.
type parting struct {
	hasServed  bool
	isShutdown bool
	spread     time.Duration // over which the hub wants its clients to come back
	window     time.Duration // for which it holds their streams; 0 without resume
}

// failed notes an attempt whose connection, if it made one, has ended. It returns a
// random wait, which news such as a sign-in may cut short.
func (b *backoff) failed(began time.Time, lasted time.Duration) time.Duration {
	copy(b.recent[:], b.recent[1:])
	b.recent[maxAttempts-1] = began
	if lasted >= lastingConnection {
		b.failures = 0
	}
	b.failures++
	return fullJitter(b.least, b.most, b.failures-1)
}

// toResume returns the wait that takes the place of the usual one while the hub holds
// the client's streams.
func (b *backoff) toResume(usual time.Duration, p parting, now time.Time) time.Duration {
	if p.hasServed || p.isShutdown {
		b.heldUntil = now.Add(p.window)
		b.isRestarting = p.isShutdown
		b.spread = p.spread
	}
	left := b.heldUntil.Sub(now)
	shortest, longest := b.shrunk(shortestReturn), max(b.shrunk(longestReturn), b.spread)
	steady := shortest + rand.N(longest-shortest+1)
	switch {
	case left <= 0:
		return usual
	case p.isShutdown:
		return rand.N(p.spread + 1)
	case b.isRestarting:
		b.failures = 0 // backing off begins after the window
		return steady
	}
	return min(usual, max(left/2, steady)) // no wait sleeps through the window's end
}

// shrunk returns d, or less in proportion if the backoff is set below its default.
func (b *backoff) shrunk(d time.Duration) time.Duration {
	return time.Duration(float64(d) * min(1, float64(min(b.least, b.most))/float64(defaultMinBackoff)))
}

// embargo returns the wait that nothing cuts short.
func (b *backoff) embargo(now time.Time) time.Duration {
	return max(0, b.recent[0].Add(b.shrunk(attemptWindow)+time.Millisecond).Sub(now))
}
