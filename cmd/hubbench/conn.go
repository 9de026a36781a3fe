package main

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// WebSocket opcodes.
const (
	opText  = 1
	opClose = 8
	opPing  = 9
	opPong  = 10
)

// maxAnswers is the most requests that a conn may have under way.
const maxAnswers = 512

// conn is a WebSocket client that does as little as it can, so that one core of
// load keeps a server busy. It is the same for every contender.
type conn struct {
	server *server
	name   string
	socket *net.TCPConn
	stream net.Conn // the socket, or TLS over it
	closed atomic.Bool
	// answers gets a signal for each answer to a connect, subscribe or refresh.
	answers chan struct{}
	// revoked is closed when the hub has closed the socket for a revocation.
	revoked chan struct{}

	// Owned by the goroutine that enters and posts.
	memory   memory
	numbered []byte // the last post, with its counted id
	batch    []byte // an open array of posts
	batched  int

	// Owned by the reading goroutine.
	onDelivery func(c *conn, number int, sentAt time.Duration)
	next       int // the number that must come next
	unfinished []byte
	receipts   []string // of mail that is yet to be acknowledged
	wireBytes  atomic.Int64

	mu     sync.Mutex
	output []byte
}

func (s *server) dial(name string, readBuffer int, onDelivery func(*conn, int, time.Duration)) (*conn, error) {
	socket, err := new(net.Dialer).DialContext(s.ctx, "tcp", s.address)
	if err != nil {
		return nil, err
	}
	c := &conn{server: s, name: name, socket: socket.(*net.TCPConn), answers: make(chan struct{}, maxAnswers), onDelivery: onDelivery}
	if s.tls != nil {
		socket = tls.Client(socket, s.tls)
	}
	c.stream, c.revoked = socket, make(chan struct{})
	s.mu.Lock()
	s.conns = append(s.conns, c)
	s.mu.Unlock()
	_ = socket.SetDeadline(time.Now().Add(30 * time.Second))
	_, _ = io.WriteString(socket, "GET / HTTP/1.1\r\nHost: bench\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: aHViYmVuY2ggaHViYmVuYw==\r\n\r\n")
	reader := bufio.NewReaderSize(socket, readBuffer)
	response, err := http.ReadResponse(reader, nil) //nolint:bodyclose // an upgrade has none
	if err != nil {
		return nil, err
	} else if response.StatusCode != http.StatusSwitchingProtocols {
		return nil, fmt.Errorf("the upgrade got %s", response.Status)
	}
	go func() { c.fault(c.read(reader)) }()
	return c, socket.SetDeadline(time.Time{})
}

// close leaves no port in TIME_WAIT for the next round to run out of.
func (c *conn) close() {
	c.closed.Store(true)
	_ = c.socket.SetLinger(0)
	_ = c.socket.Close()
}

func (c *conn) fault(err error) {
	if !c.closed.Load() {
		c.server.fail(fmt.Errorf("%s: %w", c.name, err))
	}
}

func (c *conn) answered() { c.answers <- struct{}{} }

func (c *conn) read(reader *bufio.Reader) error {
	var message []byte
	for {
		first, size, err := c.readHeader(reader)
		if err != nil {
			return err
		}
		inPlace := len(message) == 0 && size <= reader.Size() && first&0x80 != 0
		var payload []byte
		if inPlace {
			payload, err = reader.Peek(size)
		} else {
			message = append(message, make([]byte, size)...)
			payload = message[len(message)-size:]
			_, err = io.ReadFull(reader, payload)
		}
		if err != nil {
			return err
		}
		switch opcode := first & 0x0f; {
		case opcode == opClose:
			if size >= 2 && binary.BigEndian.Uint16(payload) == closeRevoked {
				close(c.revoked)
			}
			return fmt.Errorf("closed with %q", payload)
		case opcode == opPing:
			c.write(opPong, payload)
			message = message[:max(0, len(message)-size)]
		case inPlace:
			c.server.dialect.receive(c, payload)
		case first&0x80 != 0:
			c.server.dialect.receive(c, message)
			message = message[:0]
		}
		if inPlace {
			_, _ = reader.Discard(size)
		}
	}
}

func (c *conn) readHeader(reader *bufio.Reader) (first byte, size int, err error) {
	header, err := reader.Peek(2)
	if err != nil {
		return 0, 0, err
	}
	first, size = header[0], int(header[1])
	if size >= 126 {
		if header, err = reader.Peek(2 + 2 + 6*(size-126)); err != nil {
			return 0, 0, err
		}
		size = 0
		for _, b := range header[2:] {
			size = size<<8 | int(b)
		}
	}
	c.wireBytes.Add(int64(len(header) + size))
	_, err = reader.Discard(len(header))
	return first, size, err
}

// write sends one frame in one system call, as ordinary clients do. Its mask is
// all zero, which saves work here and none in the server.
func (c *conn) write(opcode byte, payload []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	b := c.output[:0]
	b = append(b, 0x80|opcode)
	switch size := len(payload); {
	case size < 126:
		b = append(b, 0x80|byte(size))
	case size < 1<<16:
		b = binary.BigEndian.AppendUint16(append(b, 0x80|126), uint16(size))
	default:
		b = binary.BigEndian.AppendUint64(append(b, 0x80|127), uint64(size))
	}
	c.output = append(append(b, 0, 0, 0, 0), payload...)
	if _, err := c.stream.Write(c.output); err != nil {
		c.fault(err)
	}
}

// post writes a send or a publication.
func (c *conn) post(request []byte) {
	if p, ok := c.server.dialect.(poster); ok {
		p.post(c, request)
	} else {
		c.write(opText, request)
	}
}

// gather keeps a request for the next flush.
func (c *conn) gather(request []byte) {
	c.batch = append(append(c.batch, ','), request...)
	c.batched++
}

// flush writes what has been gathered: a lone request bare, and more as an array.
func (c *conn) flush() {
	switch {
	case c.batched == 1:
		c.write(opText, c.batch[1:])
	case c.batched > 1:
		c.batch[0] = '['
		c.write(opText, append(c.batch, ']'))
	}
	c.batch, c.batched = c.batch[:0], 0
}

// ask writes a request and waits for its answer.
func (c *conn) ask(request []byte) error {
	c.write(opText, request)
	return c.server.await("an answer", c.answers)
}

// Data is a JSON string: a mark, its number and the time of sending, and padding.
const (
	mark        = '~'
	fieldDigits = 15
)

var runStart = time.Now()

func newData(size int) []byte {
	data := bytes.Repeat([]byte("x"), size)
	data[0], data[1], data[size-1] = '"', mark, '"'
	return data
}

func stamp(data []byte, number int) []byte {
	const leadingOne = 1e14 // gives each field the same width
	strconv.AppendInt(strconv.AppendInt(data[:2], leadingOne+int64(number), 10), leadingOne+int64(time.Since(runStart)), 10)
	return data
}

// deliverIn reports whether text holds data, and checks that it is the next in turn.
func (c *conn) deliverIn(text []byte) bool {
	at := bytes.IndexByte(text, mark)
	if at < 0 || len(text) <= at+2*fieldDigits {
		return false
	}
	field := func(digits []byte) (n int) {
		for _, digit := range digits[1:fieldDigits] {
			n = 10*n + int(digit-'0')
		}
		return n
	}
	if number := field(text[at+1:]); number != c.next || c.onDelivery == nil {
		c.fault(fmt.Errorf("message %d came in place of %d: one is lost, doubled or out of order", number, c.next))
	} else {
		c.next++
		c.onDelivery(c, number, time.Duration(field(text[at+1+fieldDigits:])))
	}
	return true
}
