package session

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

const (
	// idleBufferSize is what a quiet socket keeps for reading.
	idleBufferSize = 512
	// busyBufferSize is borrowed while a socket delivers more than that at a time.
	busyBufferSize = 16 << 10
	// batchSize is about the most that goes out in one system call.
	batchSize = 64 << 10
)

// errPeerGone stands in for io.EOF, which the WebSocket library would take for
// the end of a message that was in fact cut off.
var errPeerGone = errors.New("peer closed the connection")

var busyBuffers = sync.Pool{New: func() any { return new([busyBufferSize]byte) }}

// link is the connection under the WebSocket library. The library flushes every
// message; link gathers them, so that a batch costs one system call, and it
// holds large buffers only while they are in use.
type link struct {
	net.Conn
	writeTimeout time.Duration

	// Owned by whoever holds the library's read lock.
	unread []byte
	busy   *[busyBufferSize]byte
	isBusy bool // the last read would have filled the idle buffer

	mu       sync.Mutex
	flushed  sync.Cond
	pending  *buffer
	corked   bool
	flushing bool
	writeErr error

	idle [idleBufferSize]byte
}

func (l *link) init(writeTimeout time.Duration) {
	l.writeTimeout, l.flushed.L = writeTimeout, &l.mu
}

// hijacker hands the library a link in place of the raw connection.
type hijacker struct {
	http.ResponseWriter
	link *link
}

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(h.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	// A fast client's first frame may be in net/http's buffer already.
	if early, _ := buffered.Peek(buffered.Reader.Buffered()); len(early) > 0 {
		h.link.unread = bytes.Clone(early)
	}
	h.link.Conn = conn
	const frameHeaderSize = 16 // link does the real buffering
	return h.link, bufio.NewReadWriter(
		bufio.NewReaderSize(h.link, frameHeaderSize), bufio.NewWriterSize(h.link, frameHeaderSize)), nil
}

func (l *link) Read(p []byte) (int, error) {
	if len(l.unread) == 0 {
		l.unread = nil
		into := l.readBuffer()
		direct := len(p) > len(into)
		if direct {
			into = p
		}
		n, err := l.Conn.Read(into)
		if n == 0 && errors.Is(err, io.EOF) {
			return 0, errPeerGone
		} else if n == 0 {
			return 0, err
		}
		if l.isBusy = n >= idleBufferSize; direct {
			return n, nil
		}
		l.unread = into[:n]
	}
	n := copy(p, l.unread)
	l.unread = l.unread[n:]
	return n, nil
}

func (l *link) readBuffer() []byte {
	if l.isBusy {
		if l.busy == nil {
			l.busy = busyBuffers.Get().(*[busyBufferSize]byte)
		}
		return l.busy[:]
	}
	if l.busy != nil {
		busyBuffers.Put(l.busy)
		l.busy = nil
	}
	return l.idle[:]
}

// Write joins a batch that is being built or sent. Otherwise p is a control
// frame on a quiet socket, and goes out at once.
func (l *link) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pending == nil {
		l.pending = borrowBuffer()
	}
	l.pending.bytes = append(l.pending.bytes, p...)
	if l.corked || l.flushing {
		return len(p), l.writeErr
	}
	return len(p), l.flushLocked()
}

// cork holds writes back until flush.
func (l *link) cork() {
	l.mu.Lock()
	l.corked = true
	l.mu.Unlock()
}

func (l *link) flush() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.corked = false
	return l.flushLocked()
}

func (l *link) flushLocked() error {
	for l.flushing {
		l.flushed.Wait()
	}
	l.flushing = true
	for l.pending != nil && l.writeErr == nil {
		batch := l.pending
		l.pending = nil
		l.mu.Unlock()
		err := l.send(batch.bytes)
		batch.release()
		l.mu.Lock()
		l.writeErr = err
	}
	l.flushing = false
	l.flushed.Broadcast()
	return l.writeErr
}

// send fails only when the peer has taken nothing for writeTimeout. It looks for
// progress in steps, except under TLS, which cannot go on after a timeout and
// so is given a record at a time.
func (l *link) send(data []byte) error {
	const tlsRecordSize = 16 << 10
	steps, piece := 10, len(data)
	if _, isTLS := l.Conn.(*tls.Conn); isTLS {
		steps, piece = 1, tlsRecordSize
	}
	for idle := 0; len(data) > 0; {
		_ = l.SetWriteDeadline(time.Now().Add(l.writeTimeout / time.Duration(steps))) // if this fails, so does Write
		n, err := l.Conn.Write(data[:min(piece, len(data))])
		if data, idle = data[n:], idle+1; n > 0 {
			idle = 0
		}
		if err != nil && (idle == steps || !errors.Is(err, os.ErrDeadlineExceeded)) {
			return err
		}
	}
	return nil
}

// Close lets a close frame that waits behind a batch go out first.
func (l *link) Close() error {
	_ = l.flush()
	return l.Conn.Close()
}

// abort closes the connection at once, which ends any read or write.
func (l *link) abort() {
	conn := l.Conn
	if secure, isTLS := conn.(*tls.Conn); isTLS {
		conn = secure.NetConn() // its own Close would try to say goodbye
	}
	_ = conn.Close()
}
