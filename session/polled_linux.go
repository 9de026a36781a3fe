package session

import (
	"crypto/tls"
	"errors"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

var longAgo, never = time.Unix(1, 0), time.Time{}

// polled is a socket that the poller watches.
type polled struct {
	poller  *poller
	session *Session
	raw     syscall.RawConn // through which the descriptor cannot be closed and reused during a call
	secure  *tls.Conn       // nil without TLS
	fd      int32
	// cutsReadsShort says that an event has told of an end or of urgent data. A read stops before
	// either, and no later event repeats it.
	cutsReadsShort atomic.Bool
}

// isDrained reports whether a read that left room in its buffer has taken all there was.
// TLS returns a record at a time, and may hold more.
func (socket *polled) isDrained() bool { return socket.secure == nil && !socket.cutsReadsShort.Load() }

// readNow returns errNothingMore in place of waiting for a first byte.
func (socket *polled) readNow(p []byte) (int, error) {
	if socket.secure != nil {
		return socket.readSecure(p)
	}
	n, errno := socket.call(unix.SYS_RECVFROM, p, 0)
	switch {
	case errno == unix.EAGAIN:
		return 0, errNothingMore
	case errno != 0:
		return 0, errno
	case n == 0:
		return 0, errPeerGone
	}
	return n, nil
}

// readSecure first takes what TLS holds already: past its deadline, a read gets no further.
func (socket *polled) readSecure(p []byte) (int, error) {
	_ = socket.secure.SetReadDeadline(longAgo)
	n, err := socket.secure.Read(p)
	_ = socket.secure.SetReadDeadline(never)
	if n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
		return n, err
	}
	if _, errno := socket.call(unix.SYS_RECVFROM, p[:1], unix.MSG_PEEK); errno == unix.EAGAIN {
		return 0, errNothingMore
	}
	return socket.secure.Read(p)
}

// writeNow returns how much of p the socket has taken without waiting. Any failure is
// left for the ordinary write of the rest to meet.
func (socket *polled) writeNow(p []byte) int {
	if socket == nil || socket.secure != nil || len(p) == 0 {
		return 0
	}
	n, _ := socket.call(unix.SYS_SENDTO, p, unix.MSG_NOSIGNAL)
	return n
}
