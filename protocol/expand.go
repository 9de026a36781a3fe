package protocol

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"slices"
)

var errBadRow = errors.New("malformed publication: it must be [topic, type, sender, id, timestamp, payload, …]")

// expansion is an envelope that is being put together.
type expansion struct {
	Envelope
	marks []byte
	stamp []byte // what follows the hub's via in a publication's or a broadcast's metadata
}

// Expand returns the envelope that one message from Split stands for, in a session with
// the given own address.
func (c *Compact) Expand(message []byte, own Address) ([]byte, error) {
	var e expansion
	err := scan(message, math.MaxInt, func(s *scanner) {
		if s.decoder.PeekKind() == '[' {
			e.scanRow(s)
		} else {
			e.scanMembers(s)
		}
	})
	switch {
	case err != nil:
		return nil, err
	case e.Timestamp == nil:
		return bytes.Clone(message), nil
	case !e.Metadata.IsNull() && !e.Metadata.IsObject():
		return nil, errors.New("metadata must be an object or null")
	}
	if e.From == nil {
		e.From = c.hub
	}
	dst := append(append(make([]byte, 0, len(message)+256), '{'), e.marks...)
	dst = appendValue(append(dst, `"id":`...), e.ID)
	dst = appendValue(append(dst, `,"type":`...), e.Type)
	dst = appendValue(append(dst, `,"from":`...), e.From)
	dst = appendValue(append(dst, `,"pattern":"tell","correlationId":`...), e.CorrelationID)
	dst = appendValue(append(dst, `,"timestamp":`...), e.Timestamp)
	dst = appendValue(append(dst, `,"ttl":`...), e.TTL)
	dst = appendValue(append(dst, `,"payload":`...), e.Payload)
	dst = append(e.appendMetadata(append(dst, `,"metadata":`...), c.via), headEnd...)
	if e.To == nil {
		return append(appendQuoted(dst, own), '}'), nil
	}
	return append(append(dst, e.To...), '}'), nil
}

func (e *expansion) scanRow(s *scanner) {
	s.open()
	var topic, path Value
	for _, field := range []*Value{&topic, &e.Type, &path, &e.ID, &e.Timestamp, &e.Payload} {
		*field = s.value()
	}
	if s.err != nil || !topic.IsString() || !path.IsString() {
		s.err = errBadRow
		return
	}
	e.From = slices.Concat([]byte(`"@(`), path[1:len(path)-1], []byte(`)"`))
	e.stamp = append([]byte(publicationStamp), topic...)
	for s.err == nil && s.decoder.PeekKind() != ']' {
		if s.decoder.PeekKind() == '"' {
			e.mark(Value(`"position"`), s.value())
		} else {
			e.scanMembers(s)
		}
	}
	if s.err == nil {
		_, s.err = s.decoder.ReadToken()
	}
}

func (e *expansion) scanMembers(s *scanner) {
	if !s.atObject() {
		s.err = cmp.Or(s.err, errors.New("not a JSON object"))
		return
	}
	for s.open(); s.more(); {
		name, value := s.value(), s.value()
		switch field := e.field(name.Text()); {
		case field != nil:
			*field = value
		case string(name.Text()) == "broadcast":
			e.stamp = []byte(broadcastStamp)
		default:
			e.mark(name, value)
		}
	}
}

func (e *expansion) mark(name, value Value) {
	e.marks = append(append(append(append(e.marks, name...), ':'), value...), ',')
}

func (e *expansion) appendMetadata(dst, via []byte) []byte {
	var members []byte
	if e.Metadata.IsObject() {
		members = bytes.Trim(e.Metadata[1:len(e.Metadata)-1], space)
	}
	dst = append(append(dst, '{'), members...)
	if isNotice(e.Type) || e.Metadata.Get("via") != nil {
		return append(dst, '}')
	}
	if len(members) > 0 {
		dst = append(dst, ',')
	}
	dst = append(dst, via...)
	if e.stamp == nil {
		return append(appendValue(append(dst, sendStamp...), e.ID), '}')
	}
	return append(append(dst, e.stamp...), '}')
}
