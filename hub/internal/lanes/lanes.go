// Package lanes runs the code of a program that embeds the hub, where it can harm nobody else.
package lanes

import (
	"context"
	"sync"
	"time"
)

// overhead is what a job counts besides its own size.
const overhead = 512

// Lanes runs the jobs of one key in order, and those of different keys side by side.
type Lanes struct {
	laneSize, size int
	ctx            context.Context
	cancel         context.CancelFunc
	panicked       func(cause any)

	mu       sync.Mutex
	lanes    map[string]*lane
	used     int
	isClosed bool
	idle     chan struct{} // closed when the last lane has gone after Close
}

type lane struct {
	jobs      []job
	used      int
	isRunning bool
}

type job struct {
	run  func(context.Context)
	size int
}

// New returns lanes that each take jobs until they hold laneSize bytes, and all together size.
// Panicked is called from a deferred function of a job that panics.
func New(laneSize, size int, panicked func(cause any)) *Lanes {
	l := &Lanes{laneSize: laneSize, size: size, panicked: panicked, lanes: map[string]*lane{}, idle: make(chan struct{})}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

// Reserve returns nil if there is no room. Otherwise the caller must call add once, with nil to give the room back.
func (l *Lanes) Reserve(key string, size int) (add func(func(context.Context))) {
	size += overhead
	l.mu.Lock()
	defer l.mu.Unlock()
	one := l.lanes[key]
	if l.isClosed || l.used >= l.size || one != nil && one.used >= l.laneSize {
		return nil
	}
	if one == nil {
		one = new(lane)
		l.lanes[key] = one
	}
	one.used += size
	l.used += size
	return func(run func(context.Context)) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if run == nil {
			l.release(key, size)
			return
		}
		if one.jobs = append(one.jobs, job{run, size}); !one.isRunning {
			one.isRunning = true
			go l.work(key, one, one.jobs[0])
		}
	}
}

// work gives each job a goroutine of its own, as a job may end that.
func (l *Lanes) work(key string, one *lane, j job) {
	defer func() {
		if cause := recover(); cause != nil {
			l.panicked(cause)
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		one.jobs[0], one.jobs = job{}, one.jobs[1:]
		l.release(key, j.size)
		if one.isRunning = len(one.jobs) > 0; one.isRunning {
			go l.work(key, one, one.jobs[0])
		}
	}()
	j.run(l.ctx)
}

func (l *Lanes) release(key string, size int) {
	l.used -= size
	if l.lanes[key].used -= size; l.lanes[key].used == 0 {
		delete(l.lanes, key)
	}
	if l.isClosed && l.used == 0 {
		close(l.idle)
	}
}

// Close waits for the jobs until deadline or the end of ctx, and then cancels their context. It is called once.
func (l *Lanes) Close(ctx context.Context, deadline time.Time) {
	defer l.cancel()
	l.mu.Lock()
	l.isClosed = true
	isIdle := l.used == 0
	l.mu.Unlock()
	if isIdle {
		return
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	select {
	case <-l.idle:
	case <-ctx.Done():
	}
}
