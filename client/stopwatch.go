package client

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// wakeInterval is the longest wait between looks at the clocks, and so how soon
// the end of a sleep is noticed.
const wakeInterval = 2 * time.Second

// wallSkew moves the wall clock, for tests.
var wallSkew atomic.Int64

// instant is a moment on two clocks: the monotonic one stops while the machine
// sleeps, and the wall clock can be set back. Only intervals are ever used, so
// a clock that is simply wrong does no harm.
type instant struct{ monotonic, wall time.Time }

func now() instant {
	t := time.Now()
	return instant{t, t.Round(0).Add(time.Duration(wallSkew.Load()))}
}

// elapsed believes the clock that has moved further.
func (i instant) elapsed() time.Duration {
	t := now()
	return max(t.monotonic.Sub(i.monotonic), t.wall.Sub(i.wall))
}

// alarm is a point in time that a sleep does not put off.
type alarm struct {
	set   instant
	after time.Duration
}

func alarmIn(d time.Duration) alarm { return alarm{now(), d} }

func (a alarm) left() time.Duration { return a.after - a.set.elapsed() }

// fullJitter returns a wait of up to base × 2^attempt, so that clients that
// were dropped together do not come back together.
func fullJitter(base, limit time.Duration, attempt int) time.Duration {
	return rand.N(min(base<<min(attempt, 16), limit)) + 1
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
