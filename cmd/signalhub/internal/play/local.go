package play

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// maxRealTime is how long a conversation on fake time may really take.
const maxRealTime = 2 * time.Minute

// Local plays each conversation with a new hub in this process, on fake time.
type Local struct {
	Compact bool // has the sockets offer that wire

	// The project's own tests hold the hub to its published descriptions with these.
	checkMessage func(envelope []byte) error
	wrapAdmin    func(http.Handler) http.Handler
}

// Play returns nil if all of c holds.
func (l Local) Play(ctx context.Context, c Conversation) *Failure {
	if c.fault != nil {
		return c.fault
	}
	var dir string
	if needsStore(c.settings) {
		var err error
		if dir, err = os.MkdirTemp("", "signalhub-play-"); err != nil {
			return c.start.failure(fmt.Errorf("cannot make a folder for the hub's store: %w", err))
		}
		defer os.RemoveAll(dir)
	}
	var at atomic.Pointer[line]
	at.Store(&c.start)
	return onFakeTime(ctx, maxRealTime, &at, func() *Failure {
		own := newOwnHub()
		defer own.stop()
		on, err := own.start(dir, l.wrapAdmin, c.settings)
		if err != nil {
			return c.start.failure(err)
		}
		on.isFakeTime, on.isCompact, on.checkMessage = true, l.Compact, l.checkMessage
		on.settle = func(context.Context, []*socket) error {
			synctest.Wait()
			own.trimLog()
			return context.Cause(ctx)
		}
		// Fake time would stand still for whoever waits on ctx, which is from outside.
		return c.perform(context.Background(), on, &at)
	})
}

// onFakeTime runs play on a clock that moves only when all of its goroutines wait. A panic, a
// deadlock and a run past limit are failures at the line in at. What is stuck is left behind.
func onFakeTime(ctx context.Context, limit time.Duration, at *atomic.Pointer[line], play func() *Failure) *Failure {
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("gave up after %v of real time", limit))
	defer cancel()
	var first atomic.Pointer[Failure]
	notePanic := func() {
		if cause := recover(); cause != nil {
			first.CompareAndSwap(nil, at.Load().failure(fmt.Errorf("a fault in signalhub itself: %v", cause)))
		}
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer notePanic() // of a deadlock
		// The runtime gives out fake time only to a testing.T. One that is empty and never
		// fails will do, and brings none of the flags, the output and the exit of a test binary.
		synctest.Test(new(testing.T), func(*testing.T) {
			defer notePanic()
			first.Store(play())
		})
	}()
	select {
	case <-done:
		return first.Load()
	case <-ctx.Done():
		return cmp.Or(first.Load(), at.Load().failure(context.Cause(ctx)))
	}
}
