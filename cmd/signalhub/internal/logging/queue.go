package logging

import (
	"errors"
	"io"
	"sync"
	"time"
)

const (
	// maxQueued is about a hundred thousand lines.
	maxQueued = 16 << 20
	maxSpare  = 256 << 10
	// gatherTime lets the lines of a busy moment share a system call.
	gatherTime = 50 * time.Millisecond
	syncWait   = 2 * time.Second
)

// queue stands between the logger and a reader that may stall. When it is full,
// lines are dropped and counted.
type queue struct {
	output     io.Writer
	reportLoss func(lines int)

	mu      sync.Mutex
	lines   []byte
	spare   []byte // takes the place of lines while those are written
	dropped int
	emptied chan struct{} // not nil while lines wait or are being written
}

func (q *queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lines)+len(line) > maxQueued {
		q.dropped++
	} else {
		q.lines = append(q.lines, line...)
	}
	if q.emptied == nil {
		q.emptied = make(chan struct{})
		time.AfterFunc(gatherTime, q.drain)
	}
	return len(line), nil
}

func (q *queue) drain() {
	for {
		q.mu.Lock()
		lines, dropped := q.lines, q.dropped
		if len(lines) == 0 {
			close(q.emptied)
			q.emptied = nil
			q.mu.Unlock()
			return
		}
		q.lines, q.spare, q.dropped = q.spare, nil, 0
		q.mu.Unlock()
		if dropped > 0 {
			q.reportLoss(dropped)
		}
		_, _ = q.output.Write(lines) // there is nowhere to report a failure
		if cap(lines) <= maxSpare {
			q.mu.Lock()
			q.spare = lines[:0]
			q.mu.Unlock()
		}
	}
}

func (q *queue) Sync() error {
	q.mu.Lock()
	emptied := q.emptied
	q.mu.Unlock()
	if emptied == nil {
		return nil
	}
	select {
	case <-emptied:
		return nil
	case <-time.After(syncWait):
		return errors.New("the log is not being read")
	}
}
