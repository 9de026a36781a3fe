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

	// After ends a round. Then is called when the earlier messages of that round have left.
	round   int
	earlier int
	then    func()
}

// NewWindow returns an empty Window.
func NewWindow() *Window {
	w := new(Window)
	w.changed.L = &w.mu
	return w
}

// enter waits for room, and for all that is in another lane to arrive.
func (w *Window) enter(lane string, size int) (round int) {
	if w == nil {
		return 0
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.messages > 0 && (lane != w.lane || w.messages >= windowMessages || w.bytes >= windowBytes) {
		w.changed.Wait()
	}
	w.messages++
	w.bytes += size
	w.lane = lane
	return w.round
}

// await returns when nothing is under way in lane.
func (w *Window) await(lane string) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.messages > 0 && w.lane == lane {
		w.changed.Wait()
	}
}

func (w *Window) leave(size, round int) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.messages--
	w.bytes -= size
	if round != w.round {
		if w.earlier--; w.earlier == 0 {
			w.then()
		}
	}
	w.changed.Signal()
}

// After calls then, which must not block, when all that is under way now has
// arrived. It waits only for the call of the After before.
func (w *Window) After(then func()) {
	if w == nil {
		then()
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.earlier > 0 {
		w.changed.Wait()
	}
	w.round++
	w.earlier = w.messages
	w.then = then
	if w.earlier == 0 {
		then()
	}
}

// Drain waits until all has arrived.
func (w *Window) Drain() { w.leave(0, w.enter("no channel's", 0)) }
