package session

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

type releaseWatcher struct {
	Handler
	released atomic.Bool
}

func (*releaseWatcher) Ended(protocol.Reason, int) {}
func (w *releaseWatcher) Released()                { w.released.Store(true) }

func TestCloseFinishesAfterAMessageBrokeOff(t *testing.T) {
	var s Session
	var watcher releaseWatcher
	workers := NewWorkers()
	defer workers.Stop()
	accepted := make(chan error)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		accepted <- s.Accept(w, r, &Config{OutboxSize: 1 << 20, Budget: new(Budget), Workers: workers, WriteTimeout: time.Second}, &watcher)
	}))
	defer server.Close()
	socket, _, _ := websocket.Dial(t.Context(), server.URL, nil) //nolint:bodyclose // Dial does
	defer socket.CloseNow()
	rig.Equal(t, <-accepted, nil)

	// A Close has begun, but has yet to queue its farewell, when a large write fails.
	s.closing.Store(true)
	s.link.abort()
	s.Push(protocol.Frame{Head: make([]byte, 2*batchSize)})
	rig.Eventually(t, "the writer has gone", func() bool {
		s.outbox.mu.Lock()
		defer s.outbox.mu.Unlock()
		return s.outbox.queue == nil
	})
	s.closing.Store(false)
	s.Close(protocol.ReasonServerShutdown)
	rig.Eventually(t, "the session is released", watcher.released.Load)
}
