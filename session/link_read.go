package session

import (
	"errors"
	"io"
	"sync"
)

const (
	// idleBufferSize is what a waiter keeps for reading.
	idleBufferSize = 512
	// busyBufferSize is borrowed while a socket delivers more than that at a time.
	busyBufferSize = 16 << 10
)

var (
	// errPeerGone stands in for io.EOF, which the WebSocket library would take for
	// the end of a message that was in fact cut off.
	errPeerGone = errors.New("peer closed the connection")
	// errNothingMore gets the reader out of the library at the start of a frame. The
	// library passes it on, and can read again afterwards.
	errNothingMore = errors.New("nothing more to read for now")
)

var busyBuffers = sync.Pool{New: func() any { return new([busyBufferSize]byte) }}

func (l *link) hasNothingInHand() bool { return len(l.unread) == 0 && l.headers.Buffered() == 0 }

// beginWait is called between messages. It reports whether the link has nothing in hand,
// and then, unless the socket is polled, wait must follow.
func (l *link) beginWait() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.handedOver || !l.hasNothingInHand() {
		return false
	}
	l.unread = nil
	if l.busy != nil {
		busyBuffers.Put(l.busy)
		l.busy = nil
	}
	if l.polled == nil {
		l.waiting.Store(true)
		return true
	}
	l.isBetweenMessages = true
	return l.wasEmptied
}

// wait returns when there is something for Read, which may be an error. It is
// shallow enough for the smallest stack.
func (l *link) wait() {
	n, _ := l.Conn.Read(l.idle) // Read meets any error again
	l.mu.Lock()
	l.unread = l.idle[:n]
	l.waiting.Store(false)
	l.changed.Broadcast()
	l.mu.Unlock()
}

// handOver lets the library's Close read, beside the session's reader.
func (l *link) handOver() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.handedOver = true
	l.isBetweenMessages = false
}

func (l *link) Read(p []byte) (int, error) {
	if l.waiting.Load() {
		l.mu.Lock()
		for l.waiting.Load() {
			l.changed.Wait()
		}
		l.mu.Unlock()
	}
	if len(l.unread) == 0 {
		if l.yield {
			l.yield = false
			return 0, errNothingMore
		}
		if len(p) >= busyBufferSize {
			return l.readConn(p)
		}
		if l.busy == nil {
			l.busy = busyBuffers.Get().(*[busyBufferSize]byte)
		}
		n, err := l.readConn(l.busy[:])
		if l.unread = l.busy[:n]; err != nil {
			return 0, err
		}
	}
	n := copy(p, l.unread)
	l.unread = l.unread[n:]
	return n, nil
}

// readConn waits only in the middle of a message, or if nothing else would wake the session.
func (l *link) readConn(p []byte) (n int, err error) {
	l.mu.Lock()
	mayWait := !l.isBetweenMessages
	l.isBetweenMessages = false
	l.mu.Unlock()
	if mayWait {
		n, err = l.Conn.Read(p)
	} else {
		n, err = l.polled.readNow(p)
	}
	l.wasEmptied = l.polled != nil && (errors.Is(err, errNothingMore) || n > 0 && n < len(p) && l.polled.isDrained())
	switch {
	case n > 0:
		return n, nil
	case errors.Is(err, io.EOF):
		return 0, errPeerGone
	}
	return 0, err
}
