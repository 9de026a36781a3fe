package session

import (
	"sync"
	"sync/atomic"
)

// maxIdleWorkers bounds the stacks that are kept for reuse.
const maxIdleWorkers = 32

// Workers read and write for sessions. They are kept because a stack that has
// grown to the depth of the work costs several copies to grow again. Work never
// waits for one: if none is idle, another starts.
type Workers struct {
	tasks   chan task
	idle    atomic.Int32
	stopped chan struct{}
	poller  poller
	// Stop ends the idle ones. Work is still done afterwards.
	Stop func()
}

type task struct {
	do      func(*Session)
	session *Session
}

// NewWorkers returns an empty pool.
func NewWorkers() *Workers {
	w := &Workers{tasks: make(chan task), stopped: make(chan struct{})}
	w.Stop = sync.OnceFunc(func() { close(w.stopped) })
	return w
}

func (w *Workers) run(do func(*Session), s *Session) {
	select {
	case w.tasks <- task{do, s}:
	default:
		go w.work(task{do, s})
	}
}

func (w *Workers) work(t task) {
	for t.do != nil {
		t.do(t.session)
		if t = (task{}); w.idle.Add(1) <= maxIdleWorkers {
			select {
			case t = <-w.tasks:
			case <-w.stopped:
			}
		}
		w.idle.Add(-1)
	}
}
