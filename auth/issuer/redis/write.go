package redis

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/auth/issuer"
)

// Where there is a replica, a write waits for it, so that a failover does not undo
// what was acknowledged. WAIT covers only the writes of its own connection, and
// blocks that connection. So writes go to a few writers. A free writer takes all
// that are waiting, and sends them down one connection with one WAIT behind them.
const (
	writers  = 4
	maxBatch = 500
	// replicaWait leaves room in the time that the issuer gives a request.
	replicaWait = time.Second
)

// replicaScript runs on the store's own shard, where a bare INFO might not.
const replicaScript = primaryScript + `return string.find(replication, 'state=online') and 1 or 0`

var errNotReplicated = fmt.Errorf("no replica has confirmed the write: %w", os.ErrDeadlineExceeded)

type pendingWrite struct {
	script  rueidis.Completed
	outcome chan error
}

// write runs a script that returns 0 for a conflict.
func (s *Store) write(ctx context.Context, script rueidis.Completed) error {
	primary := s.client.current.Load()
	if err := s.lookForReplica(ctx, primary); err != nil {
		return err
	}
	if !primary.hasReplica.Load() {
		return outcomeOf(s.client.Do(ctx, script), nil)
	}
	pending := pendingWrite{script: script, outcome: make(chan error, 1)}
	select {
	case s.writes <- pending:
	case <-s.closed:
		return rueidis.ErrClosing
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-pending.outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Store) lookForReplica(ctx context.Context, primary *dialed) error {
	now := time.Now().UnixMilli()
	if now-primary.lookedAt.Load() <= time.Second.Milliseconds() {
		return nil
	}
	found, err := s.client.Do(ctx, s.script(replicaScript, []string{keyFormat})).AsBool()
	if err != nil {
		return err
	}
	primary.hasReplica.Store(found)
	primary.lookedAt.Store(now)
	return nil
}

func (s *Store) runWriter(ctx context.Context) {
	for {
		select {
		case first := <-s.writes:
			s.writeBatch(ctx, s.gather(first))
		case <-ctx.Done():
			return
		}
	}
}

func (s *Store) gather(first pendingWrite) []pendingWrite {
	batch := []pendingWrite{first}
	for len(batch) < maxBatch {
		select {
		case next := <-s.writes:
			batch = append(batch, next)
		default:
			return batch
		}
	}
	return batch
}

func (s *Store) writeBatch(ctx context.Context, batch []pendingWrite) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	commands := make([]rueidis.Completed, 0, len(batch)+1)
	for _, pending := range batch {
		commands = append(commands, pending.script)
	}
	commands = append(commands, s.client.B().Wait().Numreplicas(1).Timeout(replicaWait.Milliseconds()).Build())
	results := s.client.DoMulti(ctx, commands...)
	replicas, waitErr := results[len(batch)].AsInt64()
	if waitErr == nil && replicas == 0 {
		waitErr = errNotReplicated
	}
	for i, pending := range batch {
		pending.outcome <- outcomeOf(results[i], waitErr)
	}
}

func outcomeOf(script rueidis.RedisResult, waitErr error) error {
	done, err := script.AsInt64()
	switch {
	case refusedWith(err, "OOM"):
		return fmt.Errorf("%w: %w", issuer.ErrFull, err)
	case err != nil:
		return err
	case waitErr != nil:
		return waitErr
	case done == 0:
		return issuer.ErrConflict
	}
	return nil
}
