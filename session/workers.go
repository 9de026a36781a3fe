package session

import (
	"slices"
	"sync"
)

const (
	// maxIdleWorkers bounds the stacks that are kept for reuse.
	maxIdleWorkers = 32
	// maxSpareTasks bounds the room that the queue keeps when it is empty.
	maxSpareTasks = 4096
)

// Workers read and write for sessions. They are kept because a stack that has
// grown to the depth of the work costs several copies to grow again.
//
// Most tasks never wait, so one worker can do the thousand writes of a fan-out. But any
// task may wait, and must not hold up the rest. The invariant is therefore that while
// tasks are queued, one worker is on call: it has been woken or started, and has yet to
// take one. When it does, it calls the next.
type Workers struct {
	poller poller

	mu        sync.Mutex
	called    sync.Cond
	tasks     []task // a session has two at most
	next      int    // of tasks
	idle      int
	isOnCall  bool
	isStopped bool

	// Stop ends the idle ones. Work is still done afterwards.
	Stop func()
}

type task struct {
	do      func(*Session)
	session *Session
}

// NewWorkers returns an empty pool.
func NewWorkers() *Workers {
	w := new(Workers)
	w.called.L = &w.mu
	w.Stop = w.stop
	return w
}

func (w *Workers) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.isStopped = true
	w.idle = 0
	w.called.Broadcast()
}

func (w *Workers) run(do func(*Session), s *Session) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tasks = append(w.tasks, task{do, s})
	w.call()
}

// call needs w.mu.
func (w *Workers) call() {
	switch {
	case w.isOnCall:
	case w.idle > 0:
		w.idle--
		w.called.Signal()
	default:
		go w.work()
	}
	w.isOnCall = true
}

func (w *Workers) work() {
	w.mu.Lock()
	for {
		w.isOnCall = false
		for len(w.tasks) > 0 {
			t := w.take()
			w.mu.Unlock()
			t.do(t.session)
			w.mu.Lock()
		}
		if w.isStopped || w.idle == maxIdleWorkers {
			w.mu.Unlock()
			return
		}
		w.idle++
		w.called.Wait()
	}
}

// take needs w.mu, and a task in the queue.
func (w *Workers) take() task {
	t := w.tasks[w.next]
	w.next++
	if 2*w.next >= len(w.tasks) {
		w.tasks = slices.Delete(w.tasks, 0, w.next)
		w.next = 0
	}
	if len(w.tasks) > 0 {
		w.call()
	} else if cap(w.tasks) > maxSpareTasks {
		w.tasks = nil
	}
	return t
}
