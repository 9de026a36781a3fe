package rig

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Proxy is a TCP link to loopback servers that a test can spoil. It takes its
// targets in turn, passing over those that refuse.
type Proxy struct {
	Address string
	// Down makes it hang up on new connections.
	Down     atomic.Bool
	Accepted atomic.Int64

	targets atomic.Pointer[[]string]

	mu    sync.Mutex
	pipes map[*pipe]struct{}
}

type pipe struct {
	near, far net.Conn
	silent    atomic.Bool
	gate      sync.RWMutex // write-locked while stalled
}

// StartProxy listens until the test ends.
func StartProxy(t testing.TB, targets ...string) *Proxy {
	listener := Must(new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0"))
	p := &Proxy{Address: listener.Addr().String(), pipes: map[*pipe]struct{}{}}
	p.Redirect(targets...)
	t.Cleanup(func() {
		_ = listener.Close()
		p.Cut(1)
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go p.forward(near, *p.targets.Load(), int(p.Accepted.Add(1)))
		}
	}()
	return p
}

// Redirect sends new connections to other targets, and leaves the open ones as they are.
func (p *Proxy) Redirect(targets ...string) { p.targets.Store(&targets) }

func (p *Proxy) forward(near net.Conn, targets []string, turn int) {
	defer near.Close()
	link := &pipe{near: near}
	for i := 0; i < len(targets) && link.far == nil && !p.Down.Load(); i++ {
		link.far, _ = new(net.Dialer).DialContext(context.Background(), "tcp", targets[(turn+i)%len(targets)])
	}
	if link.far == nil {
		return
	}
	defer link.far.Close()
	p.mu.Lock()
	p.pipes[link] = struct{}{}
	p.mu.Unlock()

	var both sync.WaitGroup
	both.Go(func() { link.copy(link.far, near) })
	link.copy(near, link.far)
	both.Wait()
	p.mu.Lock()
	delete(p.pipes, link)
	p.mu.Unlock()
}

func (l *pipe) copy(to, from net.Conn) {
	_, _ = io.CopyBuffer(writerFunc(func(data []byte) (int, error) {
		l.gate.RLock()
		l.gate.RUnlock() //nolint:staticcheck // only waits for a stall to end
		if l.silent.Load() {
			return len(data), nil
		}
		return to.Write(data)
	}), struct{ io.Reader }{from}, make([]byte, 8<<10))
	if !l.silent.Load() {
		_ = to.Close()
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(data []byte) (int, error) { return f(data) }

// some returns about the given share of the open connections.
func (p *Proxy) some(share float64) (chosen []*pipe) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for link := range p.pipes {
		if rand.Float64() < share {
			chosen = append(chosen, link)
		}
	}
	return chosen
}

// Cut closes a share of the open connections.
func (p *Proxy) Cut(share float64) {
	for _, link := range p.some(share) {
		_, _ = link.near.Close(), link.far.Close()
	}
}

// BlackHole has a share of the open connections lose all that is sent, closes too.
func (p *Proxy) BlackHole(share float64) {
	for _, link := range p.some(share) {
		link.silent.Store(true)
	}
}

// Stall holds up a share of the open connections, losing nothing, until resume.
func (p *Proxy) Stall(share float64) (resume func()) {
	stalled := p.some(share)
	for _, link := range stalled {
		link.gate.Lock()
	}
	return func() {
		for _, link := range stalled {
			link.gate.Unlock()
		}
	}
}
