package hubtest

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
)

// links are connections that can be cut.
type links struct {
	mu     sync.Mutex
	conns  []*net.TCPConn
	isDown bool
}

// add needs l.mu. It forgets those that have been closed.
func (l *links) add(conn net.Conn) {
	l.conns = append(slices.DeleteFunc(l.conns, isClosed), conn.(*net.TCPConn))
}

func isClosed(conn *net.TCPConn) bool {
	raw, err := conn.SyscallConn()
	return err != nil || raw.Control(func(uintptr) {}) != nil
}

// cut shuts the connections down and leaves the closing to their owners: the hub's
// poller would never hear of a descriptor that is closed behind its back.
func (l *links) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		_, _ = conn.CloseWrite(), conn.CloseRead()
	}
	l.conns = nil
}

// setDown has dial fail, or work again.
func (l *links) setDown(isDown bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.isDown = isDown
}

func (l *links) dial(ctx context.Context, network, address string) (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isDown {
		return nil, errors.New("hubtest: the link is cut")
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err == nil {
		l.add(conn)
	}
	return conn, err
}

// watchedListener hands out its connections unwrapped, so that the hub treats them as in production.
type watchedListener struct {
	net.Listener
	links *links
}

func (w watchedListener) Accept() (net.Conn, error) {
	conn, err := w.Listener.Accept()
	if err == nil {
		w.links.mu.Lock()
		defer w.links.mu.Unlock()
		w.links.add(conn)
	}
	return conn, err
}
