package issuer

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
)

const (
	// batchSize bounds how long one call can keep the store from other work.
	batchSize     = 500
	sweepInterval = time.Minute
)

var errStoreAway = errors.New("the token store is not available")

// follower is how far the issuer has caught up with the store.
type follower struct {
	// Owned by the goroutine that syncs.
	cursor       string
	storeWasLost bool

	mu      sync.Mutex
	failed  bool
	waiting chan struct{} // closed after the next sync to start
}

func (f *follower) health() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failed {
		return errStoreAway
	}
	return nil
}

// awaitSync waits for a sync that starts after the call.
func (f *follower) awaitSync(ctx context.Context) error {
	f.mu.Lock()
	if f.waiting == nil {
		f.waiting = make(chan struct{})
	}
	done := f.waiting
	f.mu.Unlock()
	select {
	case <-done:
		return f.health()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Issuer) syncAndReport(ctx context.Context) {
	f := &s.follower
	f.mu.Lock()
	waiting := f.waiting
	f.waiting = nil
	f.mu.Unlock()

	err := s.sync(ctx)
	if err != nil {
		f.cursor = "" // the store that comes back may be a replica with another past
	} else {
		s.revokeMissed(ctx)
		_ = s.savePins(ctx) // it has been logged, and is tried again
	}

	s.config.Revocations.Stale.Store(err != nil)
	f.mu.Lock()
	changed := f.failed != (err != nil)
	f.failed = err != nil
	f.mu.Unlock()
	if waiting != nil {
		close(waiting)
	}
	switch {
	case !changed || ctx.Err() != nil:
	case err != nil:
		s.log.Error("store", zap.String("status", "down"), zap.String("reason", err.Error()))
	default:
		s.log.Info("store", zap.String("status", "up"))
	}
}

// sync takes over what other processes have written, and what this one wrote
// without hearing the outcome.
func (s *Issuer) sync(ctx context.Context) error {
	if err := s.syncKeys(ctx); err != nil {
		return err
	}
	if s.follower.storeWasLost {
		if err := s.restoreRevocations(ctx); err != nil {
			return err
		}
		s.follower.storeWasLost, s.follower.cursor = false, ""
	}
	for {
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		revocations, cursor, err := s.store.Revocations(ctx, s.follower.cursor, batchSize)
		cancel()
		if err != nil {
			return err
		}
		s.config.Revocations.Add(revocations...)
		if s.follower.cursor = cursor; len(revocations) < batchSize {
			return nil
		}
	}
}

// restoreRevocations gives a store that has lost its data the list from memory,
// so that a node that starts later refuses what this one does.
func (s *Issuer) restoreRevocations(ctx context.Context) error {
	for batch := range slices.Chunk(s.config.Revocations.All(), batchSize) {
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		err := s.store.AddRevocations(ctx, batch...)
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}

// revokeMissed stores the thefts that were detected while the store took no write.
func (s *Issuer) revokeMissed(ctx context.Context) {
	for _, id := range s.unrevoked.Keys() {
		if _, err := s.revokeAll(ctx, selection{scope: auth.ByFamily, value: id}, ReasonReuseDetected); err != nil {
			return
		}
		s.unrevoked.Remove(id)
	}
}

// sweep is the janitor.
func (s *Issuer) sweep(ctx context.Context) {
	for removed := batchSize; removed >= batchSize; {
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		var err error
		if removed, err = s.store.Sweep(ctx, time.Now(), batchSize); err != nil {
			_ = s.storeFailed(err)
		}
		cancel()
	}
}
