package client

import "time"

const (
	// lastingConnection is how long a connection must hold to reset the backoff.
	lastingConnection = 10 * time.Second
	// There are at most maxAttempts in any attemptWindow. The window shrinks with a
	// MinBackoff below the default.
	maxAttempts   = 15
	attemptWindow = 20 * time.Second
)

// backoff paces the attempts to connect. It is given the time.
type backoff struct {
	least, most time.Duration
	failures    int                    // since a connection last lasted
	recent      [maxAttempts]time.Time // when the last attempts began, oldest first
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

// embargo returns the wait that nothing cuts short.
func (b *backoff) embargo(now time.Time) time.Duration {
	window := min(attemptWindow, 40*min(b.least, b.most))
	return max(0, b.recent[0].Add(window+time.Millisecond).Sub(now))
}
