package stream

import (
	"bytes"
	"fmt"
	"strconv"
)

// Link is the place of an entry in a stored stream: its number and, in a topic, that of
// the entry before it.
type Link struct{ Prev, Number uint64 }

// IsZero reports whether l is no place at all.
func (l Link) IsZero() bool { return l.Number == 0 }

// linkMark starts the head of a stored message between nodes. A node that stores nothing
// passes on valid JSON.
const linkMark = `{"stored":[`

// Linked returns a copy of head with l in it.
func Linked(head []byte, l Link) []byte {
	linked := fmt.Appendf(make([]byte, 0, len(head)+48), "%s%d,%d],", linkMark, l.Prev, l.Number)
	return append(linked, head[1:]...)
}

// Unlink undoes Linked, in place. It returns any other head as it is.
func Unlink(linked []byte) (head []byte, l Link) {
	rest, isLinked := bytes.CutPrefix(linked, []byte(linkMark))
	if !isLinked {
		return linked, l
	}
	numbers, head, _ := bytes.Cut(rest, []byte("]"))
	prev, number, _ := bytes.Cut(numbers, []byte(","))
	l.Prev, _ = strconv.ParseUint(string(prev), 10, 64) // a node has written both
	l.Number, _ = strconv.ParseUint(string(number), 10, 64)
	if len(head) > 0 {
		head[0] = '{'
	}
	return head, l
}
