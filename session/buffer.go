package session

import "sync"

// buffer is a byte slice that is borrowed while a message is in hand.
type buffer struct{ bytes []byte }

var buffers = sync.Pool{New: func() any { return &buffer{make([]byte, 0, 2<<10)} }}

func borrowBuffer() *buffer { return buffers.Get().(*buffer) }

func (b *buffer) release() {
	b.bytes = b.bytes[:0]
	buffers.Put(b)
}
