package client_test

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// network is an in-memory way to a server, for fake time. Like a real one, it takes
// megabytes into its buffers at once, however slowly it passes them on.
type network struct {
	down   atomic.Bool  // it refuses new connections
	rate   atomic.Int64 // bytes a second in each direction; 0 is no limit
	fuse   atomic.Int64 // the next connection is cut when it has carried this many bytes
	dials  atomic.Int32
	server chan net.Conn
	closed chan struct{}

	mu    sync.Mutex
	wires []*wire
}

type wire struct {
	up, down atomic.Bool  // what goes that way is lost
	fuse     atomic.Int64 // 0 is none
	ended    context.Context
	end      func()
}

func (n *network) Accept() (net.Conn, error) {
	select {
	case conn := <-n.server:
		return conn, nil
	case <-n.closed:
		return nil, net.ErrClosed
	}
}

func (n *network) Close() error {
	close(n.closed)
	return nil
}

func (*network) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }

func (n *network) httpClient() *http.Client {
	return &http.Client{Transport: &http.Transport{DialContext: n.dial, DisableKeepAlives: true}}
}

func (n *network) dial(context.Context, string, string) (net.Conn, error) {
	n.dials.Add(1)
	if n.down.Load() {
		return nil, syscall.ECONNREFUSED
	}
	client, near := net.Pipe()
	far, server := net.Pipe()
	w := new(wire)
	ended, cancel := context.WithCancel(context.Background())
	w.ended = ended
	w.fuse.Store(n.fuse.Swap(0))
	w.end = func() {
		cancel()
		_, _ = near.Close(), far.Close()
	}
	n.mu.Lock()
	n.wires = append(n.wires, w)
	n.mu.Unlock()
	go n.carry(w, far, near, &w.up)
	go n.carry(w, near, far, &w.down)
	select {
	case n.server <- server:
	case <-n.closed:
		w.end()
	}
	return client, nil
}

func (n *network) carry(w *wire, to, from net.Conn, silent *atomic.Bool) {
	buffered := make(chan []byte, 1024)
	go func() {
		defer close(buffered)
		for piece := make([]byte, 4096); ; {
			size, err := from.Read(piece)
			if err != nil {
				return
			}
			buffered <- bytes.Clone(piece[:size])
		}
	}()
	for piece := range buffered {
		if rate := n.rate.Load(); rate > 0 {
			select {
			case <-time.After(time.Duration(len(piece)) * time.Second / time.Duration(rate)):
			case <-w.ended.Done():
			}
		}
		if w.fuse.Load() > 0 {
			if left := w.fuse.Add(-int64(len(piece))); left <= 0 {
				_, _ = to.Write(piece[:max(0, len(piece)+int(left))])
				w.end()
			}
		}
		if !silent.Load() {
			_, _ = to.Write(piece)
		}
	}
	if !silent.Load() {
		w.end()
	}
}

func (n *network) each(do func(*wire)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, w := range n.wires {
		do(w)
	}
}

func (n *network) cut()          { n.each(func(w *wire) { w.end() }) }
func (n *network) loseRequests() { n.each(func(w *wire) { w.up.Store(true) }) }
func (n *network) loseAnswers()  { n.each(func(w *wire) { w.down.Store(true) }) }

func (n *network) blackHole() {
	n.loseRequests()
	n.loseAnswers()
}

func (n *network) goOffline() {
	n.down.Store(true)
	n.cut()
}
