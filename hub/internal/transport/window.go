package transport

import "sync"

// A session may have so much under way to other nodes before its reading pauses.
const (
	windowMessages = 1024
	windowBytes    = 2 << 20
)

// Window is what a session has posted and has yet to hear about. A nil Window
// has no limit.
type Window struct {
	mu              sync.Mutex
	changed         sync.Cond
	messages, bytes int
	lane            string // that they all are in
}

// NewWindow returns an empty Window.
func NewWindow() *Window {
	w := new(Window)
	w.changed.L = &w.mu
	return w
}

// enter waits for room, and for all that is in another lane to arrive.
func (w *Window) enter(lane string, size int) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.messages > 0 && (lane != w.lane || w.messages >= windowMessages || w.bytes >= windowBytes) {
		w.changed.Wait()
	}
	w.messages++
	w.bytes += size
	w.lane = lane
}

func (w *Window) leave(size int) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.messages--
	w.bytes -= size
	w.changed.Signal()
}

// Drain waits until all has arrived.
func (w *Window) Drain() {
	w.enter("no channel's", 0)
	w.leave(0)
}
