package session

import (
	"crypto/tls"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// poller wakes the sessions whose sockets have news, so that a quiet one needs no
// goroutine. It has one epoll descriptor, on which one goroutine waits through Go's own
// poller. Both exist only while there is a socket to watch.
//
// Sockets are watched by edge, so nothing has to be armed again after a message. In return a
// reader may rest only when it knows that its socket was empty; see polled.isDrained.
//
// An event can be stale: its bytes have been read already, or its descriptor has been closed
// and given to another socket. That is harmless, as a woken reader never waits for its first byte.
type poller struct {
	mu      sync.Mutex
	epoll   *os.File
	epollFD int
	sockets []*polled // by descriptor
	count   int
}

// add returns nil if conn cannot be watched. A wrapper other than TLS could hold bytes
// of which the descriptor knows nothing.
func (p *poller) add(conn net.Conn, s *Session) *polled {
	socket := &polled{poller: p, session: s}
	if socket.secure, _ = conn.(*tls.Conn); socket.secure != nil {
		conn = socket.secure.NetConn()
	}
	switch conn.(type) {
	case *net.TCPConn, *net.UnixConn:
		socket.raw, _ = conn.(syscall.Conn).SyscallConn()
	}
	isWatched := false
	if socket.raw != nil {
		_ = socket.raw.Control(func(fd uintptr) { isWatched = p.watch(int32(fd), socket) == nil })
	}
	if !isWatched {
		return nil
	}
	return socket
}

func (p *poller) watch(fd int32, socket *polled) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count == 0 {
		if err := p.open(); err != nil {
			return err
		}
	}
	const events = unix.EPOLLIN | unix.EPOLLPRI | unix.EPOLLRDHUP | unix.EPOLLET
	err := unix.EpollCtl(p.epollFD, unix.EPOLL_CTL_ADD, int(fd), &unix.EpollEvent{Events: events, Fd: fd})
	if err != nil {
		p.closeIfUnused()
		return err
	}
	if lacking := int(fd) + 1 - len(p.sockets); lacking > 0 {
		p.sockets = slices.Grow(p.sockets, lacking)[:fd+1]
	}
	socket.fd = fd
	p.sockets[fd] = socket
	p.count++
	return nil
}

// remove follows the closing of the socket, by which the kernel has forgotten it.
func (socket *polled) remove() {
	if socket == nil {
		return
	}
	p := socket.poller
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sockets[socket.fd] == socket { // and not its successor
		p.sockets[socket.fd] = nil
	}
	p.count--
	p.closeIfUnused()
}

// open needs p.mu.
func (p *poller) open() (err error) {
	if p.epollFD, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return err
	}
	_ = unix.SetNonblock(p.epollFD, true) // or Go's poller does not take it, which the deadline shows
	epoll := os.NewFile(uintptr(p.epollFD), "epoll")
	raw, err := epoll.SyscallConn()
	if err == nil {
		err = epoll.SetReadDeadline(never)
	}
	if err != nil {
		_ = epoll.Close()
		return err
	}
	p.epoll = epoll
	go p.run(raw)
	return nil
}

// closeIfUnused needs p.mu.
func (p *poller) closeIfUnused() {
	if p.count == 0 {
		go p.epoll.Close() // which waits for run, and that may be waiting for p.mu
		p.epoll, p.sockets = nil, nil
	}
}

// run ends when epoll is closed.
func (p *poller) run(epoll syscall.RawConn) {
	events := make([]unix.EpollEvent, 256)
	_ = epoll.Read(func(fd uintptr) (isDone bool) {
		for {
			n, errno := takeEvents(fd, events)
			p.wake(events[:n])
			if n < len(events) && errno != unix.EINTR {
				return false
			}
		}
	})
}

func (p *poller) wake(events []unix.EpollEvent) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, event := range events {
		if int(event.Fd) >= len(p.sockets) || p.sockets[event.Fd] == nil {
			continue
		}
		socket := p.sockets[event.Fd]
		if event.Events != unix.EPOLLIN {
			socket.cutsReadsShort.Store(true)
		}
		socket.session.wake()
	}
}
