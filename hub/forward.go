package hub

import (
	"sync"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

// A session may have so much under way to other nodes before its reading pauses.
const (
	windowMessages = 1024
	windowBytes    = 2 << 20
)

// window is what a session has forwarded and has yet to hear about.
type window struct {
	mu              sync.Mutex
	changed         sync.Cond
	messages, bytes int
	lane            string // that they all are in
}

// enter waits for room, and for all that is in another lane to arrive.
func (w *window) enter(lane string, size int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.messages > 0 && (lane != w.lane || w.messages >= windowMessages || w.bytes >= windowBytes) {
		w.changed.Wait()
	}
	w.messages, w.bytes, w.lane = w.messages+1, w.bytes+size, lane
}

func (w *window) leave(size int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.messages, w.bytes = w.messages-1, w.bytes-size
	w.changed.Signal()
}

// drain waits until all has arrived. A nil window is empty.
func (w *window) drain() {
	if w != nil {
		w.enter("no channel's", 0)
		w.leave(0)
	}
}

// forward is the cluster's way for an admitted message. It answers later, so
// that the sender's next message need not wait for Redis.
func (p *peer) forward(r input.Request, parcel parcel, acknowledge bool) {
	h := p.hub
	if p.window == nil {
		p.window = new(window)
		p.window.changed.L = &p.window.mu
	}
	// Two shards can overtake each other. Sends may, as they are for different
	// recipients unless they share a channel; anything else waits its turn.
	channel, data := parcel.wire()
	lane, size := "", len(data)
	if h.config.Cluster.Sharded() && parcel.action != auth.Send {
		lane = channel
	}
	p.window.enter(lane, size)
	r.Envelope, parcel.head = &protocol.Envelope{ID: append(protocol.Value(nil), r.ID...)}, nil
	h.config.Cluster.Forward(channel, data, func(delivered, failed int, err error) {
		defer p.window.leave(size)
		if err == nil {
			err = p.acknowledge(r, parcel, tally{delivered, failed}, acknowledge)
		}
		if err != nil {
			p.refuse(r.Sender, r.ID, err)
		}
	})
}

// route delivers the hub's own parcel, on all nodes, and waits for the count.
func (h *Hub) route(p parcel) (t tally, err error) {
	if h.config.Cluster == nil {
		defer h.keepBudget()
		return h.deliver(p), nil
	}
	done := make(chan struct{})
	channel, data := p.wire()
	h.config.Cluster.Forward(channel, data, func(delivered, failed int, cause error) {
		t, err = tally{delivered, failed}, cause
		close(done)
	})
	<-done
	return t, err
}
