package hub

import (
	"strings"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/hub/internal/stream"
	"github.com/signalhub-go/signalhub/protocol"
)

// memoryAge is how long a session goes by what the store last said of its memory.
const memoryAge = time.Second

// maxSeries bounds the series of ids that a session follows at once.
const maxSeries = 256

type remembered struct{ since, askedAt time.Time }

// confirm answers when all that came before has been answered.
func (p *peer) confirm(r input.Request) error {
	confirmed := p.Encode(r.Answer(protocol.TypeConfirmed, struct{}{}))
	p.window.After(func() { p.Push(confirmed) })
	return nil
}

// identifyMessage returns the id by which a repeat of r is known.
func (p *peer) identifyMessage(r input.Request) (id stream.ID, err error) {
	s, text := p.resume, r.ID.AsString().Text()
	if s == nil || len(text) == 0 {
		return id, nil
	}
	series, number := stream.SplitID(text)
	if s.hasRefusal.Swap(false) {
		s.last = stream.ID{}
		clear(s.others)
	}
	if string(series) != s.series {
		s.switchSeries(string(series))
	}
	id = stream.ID{Series: s.last.Series, Number: number, Since: s.last.Since, Attempt: s.Holder.Attempt}
	if err := p.date(&id, r); err != nil {
		return id, err
	}
	if s.last.IsZero() {
		id.Series = stream.DigestOf(string(s.Holder.Client[:]), s.series)
	}
	if s.last.IsZero() || number != s.last.Number+1 {
		id.Since = number
	}
	s.last = id
	return id, nil
}

// switchSeries lets a client count in several series at once, as the shipped ones
// do for requests, without starting a run at each switch.
func (s *resumable) switchSeries(series string) {
	next := s.others[series]
	if !s.last.IsZero() && !strings.HasSuffix(s.series, "\xff") { // a series of one never goes on
		if s.others == nil || len(s.others) >= maxSeries {
			s.others = map[string]stream.ID{}
		}
		s.others[s.series] = s.last
	}
	delete(s.others, series)
	s.series = series
	s.last = next
}

// date says in id when r was first written, and whether the store may have forgotten that copy.
func (p *peer) date(id *stream.ID, r input.Request) error {
	s, age := p.resume, r.Age()
	if age == 0 {
		return nil
	}
	if s.remembered == nil || r.Now.Sub(s.remembered.askedAt) > memoryAge {
		memory, err := p.hub.streams.Memory()
		if err != nil {
			return err
		}
		s.remembered = &remembered{memory.Since, r.Now}
	}
	// The age was taken at some time since the socket opened, however long r was under way.
	firstWritten := time.UnixMilli(p.opened).Add(-age)
	id.FirstWritten = firstWritten.UnixMilli()
	id.InDoubt = id.FirstWritten < s.remembered.since.UnixMilli() || s.hasLostData
	return nil
}
