package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"runtime"

	"github.com/signalhub-go/signalhub/auth/issuer"
)

// maxBatch bounds the writes that share a commit, and those that wait for one.
const maxBatch = 256

var errClosed = errors.New("the store is closed")

// write is one caller's change. If apply returns issuer.ErrConflict, it must
// have changed nothing.
type write struct {
	abandoned <-chan struct{}
	apply     func(transaction) error
	result    chan error
}

// commit returns when the change is on disk. All who wait meanwhile share the
// next commit, so throughput does not depend on how long the disk takes to sync.
func (s *Store) commit(ctx context.Context, apply func(transaction) error) error {
	w := &write{ctx.Done(), apply, make(chan error, 1)}
	select {
	case s.writes <- w:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-w.result:
		return err
	case <-s.closed:
		return errClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Store) commitWrites() {
	defer close(s.closed)
	for {
		select {
		case first := <-s.writes:
			runtime.Gosched() // on a busy core, lets the requests that are ready join in
			batch := []*write{first}
			for len(batch) < maxBatch && len(s.writes) > 0 {
				batch = append(batch, <-s.writes)
			}
			results, err := s.commitBatch(batch)
			for i, w := range batch {
				if err != nil {
					w.result <- err
				} else {
					w.result <- results[i]
				}
			}
		case <-s.closing:
			return
		}
	}
}

func (s *Store) commitBatch(batch []*write) ([]error, error) {
	tx, err := s.writer.BeginTx(context.Background(), nil)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback() //nolint:errcheck // does nothing after Commit
	shared, results := transaction{tx, map[string]*sql.Stmt{}}, make([]error, len(batch))
	for i, w := range batch {
		select {
		case <-w.abandoned: // its caller has said 503, so it must spend nothing
			results[i] = context.Canceled
		default:
			if results[i] = w.apply(shared); results[i] != nil && !errors.Is(results[i], issuer.ErrConflict) {
				return nil, results[i]
			}
		}
	}
	return results, tx.Commit()
}
