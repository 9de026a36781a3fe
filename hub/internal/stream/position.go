// Package stream holds the plain values of resume: positions in a stream, the
// tickets that bound them, and what a store remembers of a sender's ids. A stream
// is what one channel has carried, numbered densely from 1.
package stream

import (
	"bytes"
	"cmp"
	"strconv"
	"strings"
)

// Position is a place in one life of a stream: just after the entry Number. A
// stream that is made again has another life.
type Position struct {
	Life, Number uint64
	// Part counts the addresses of one session that have had the next entry, if that is a broadcast.
	Part int32
}

// IsZero reports whether p is no position at all.
func (p Position) IsZero() bool { return p.Life == 0 }

func (p Position) String() string { return string(p.appendTo(nil)) }

func (p Position) appendTo(text []byte) []byte {
	text = strconv.AppendUint(append(strconv.AppendUint(text, p.Life, 36), '.'), p.Number, 10)
	if p.Part > 0 {
		text = strconv.AppendInt(append(text, '.'), int64(p.Part), 10)
	}
	return text
}

// ParsePosition undoes String. It returns the zero Position for anything else.
func ParsePosition(text string) Position {
	life, rest, _ := strings.Cut(text, ".")
	number, part, hasPart := strings.Cut(rest, ".")
	if !hasPart {
		part = "0"
	}
	l, lifeErr := strconv.ParseUint(life, 36, 64)
	n, numberErr := strconv.ParseUint(number, 10, 62)
	p, partErr := strconv.ParseUint(part, 10, 31)
	if cmp.Or(lifeErr, numberErr, partErr) != nil {
		return Position{}
	}
	return Position{l, n, int32(p)}
}

// Mark starts the head of a recorded message, and its position follows. So an entry
// is a frame as it is, and a node that knows no positions passes on valid JSON.
const Mark = `{"position":"`

// Marked returns preamble and head in one, with the position put into head.
func Marked(preamble, head []byte, at Position) []byte {
	var room [48]byte
	text := at.appendTo(room[:0])
	marked := make([]byte, 0, len(preamble)+len(Mark)+len(text)+len(`",`)+len(head)-1)
	marked = append(append(append(marked, preamble...), Mark...), text...)
	return append(append(marked, `",`...), head[1:]...)
}

// PositionOf returns the position in head, or the zero Position.
func PositionOf(head []byte) Position {
	rest, isMarked := bytes.CutPrefix(head, []byte(Mark))
	if !isMarked {
		return Position{}
	}
	text, _, _ := bytes.Cut(rest, []byte(`"`))
	return ParsePosition(string(text))
}

// Unmarked returns a copy of a marked head without its position.
func Unmarked(head []byte) []byte {
	_, rest, _ := bytes.Cut(head, []byte(`",`))
	return append(append(make([]byte, 0, 1+len(rest)), '{'), rest...)
}
