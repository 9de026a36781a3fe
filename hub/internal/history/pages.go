package history

import (
	"encoding/binary"
	"slices"

	"github.com/signalhub-go/signalhub/hub/internal/stored"
	"github.com/signalhub-go/signalhub/hub/internal/stream"
	"github.com/signalhub-go/signalhub/protocol"
)

// lifeOf stands for a topic in its positions, so that one of another topic is known as such.
// It is above every life that resume makes.
func lifeOf(name string) uint64 {
	const lifeBits = 41
	key := stored.Key(false, name)
	return binary.BigEndian.Uint64(key[:])>>(64-lifeBits) | 1<<lifeBits
}

func (t *topic) position(number uint64) stream.Position {
	return stream.Position{Life: t.life, Number: number}
}

// ParsePosition returns the number in a position, if that is one of the topic's history.
func ParsePosition(name, position string) (number uint64, ok bool) {
	at := stream.ParsePosition(position)
	return at.Number, at.Life == lifeOf(name) && at.Part == 0 && at.Number < stored.End
}

// Origin returns the position before all of a topic's history.
func Origin(name string) string { return stream.Position{Life: lifeOf(name)}.String() }

// Page is some of a topic's messages, the oldest first.
type Page struct {
	Topic    string           `json:"topic"`
	Messages []protocol.Value `json:"messages"`
	HasMore  bool             `json:"hasMore"` // before these
}

// Before returns up to count entries before a number, and about size bytes, the oldest first.
func (ts *Topics) Before(name string, number uint64, count, size int) (entries []stored.Entry, hasMore bool, err error) {
	for hasMore = true; hasMore && len(entries) < count && size > 0; {
		page, err := ts.Store.Read(stored.Query{Topic: name, From: number, Backwards: true, Count: min(count-len(entries), stored.MaxScan), Size: size})
		if err != nil {
			return nil, false, err
		}
		hasMore = page.HasMore
		for _, entry := range page.Entries {
			number = entry.Number
			if entry.Head != nil {
				entries = append(entries, entry)
				size -= len(entry.Head)
			}
		}
	}
	slices.Reverse(entries)
	return entries, hasMore, nil
}

// PageOf returns entries as they would be delivered to an address.
func PageOf(name string, entries []stored.Entry, hasMore bool, to protocol.Address) Page {
	page, life, tail := Page{Topic: name, HasMore: hasMore}, lifeOf(name), to.Tail()
	for _, entry := range entries {
		head := stream.Marked(nil, entry.Head, stream.Position{Life: life, Number: entry.Number})
		page.Messages = append(page.Messages, append(head, tail...))
	}
	return page
}
