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
	server chan net.Conn
	closed chan struct{}

	mu    sync.Mutex
	wires []*wire
}

type wire struct {
	silent atomic.Bool
	ended  context.Context
	end    func()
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
	if n.down.Load() {
		return nil, syscall.ECONNREFUSED
	}
	client, near := net.Pipe()
	far, server := net.Pipe()
	w := new(wire)
	ended, cancel := context.WithCancel(context.Background())
	w.ended = ended
	w.end = func() {
		cancel()
		_, _ = near.Close(), far.Close()
	}
	n.mu.Lock()
	n.wires = append(n.wires, w)
	n.mu.Unlock()
	go n.carry(w, far, near)
	go n.carry(w, near, far)
	select {
	case n.server <- server:
	case <-n.closed:
		w.end()
	}
	return client, nil
}

func (n *network) carry(w *wire, to, from net.Conn) {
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
		if !w.silent.Load() {
			_, _ = to.Write(piece)
		}
	}
	if !w.silent.Load() {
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

func (n *network) cut()       { n.each(func(w *wire) { w.end() }) }
func (n *network) blackHole() { n.each(func(w *wire) { w.silent.Store(true) }) }

func (n *network) goOffline() {
	n.down.Store(true)
	n.cut()
}
