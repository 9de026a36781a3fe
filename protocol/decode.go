package protocol

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"unicode/utf8"
)

// ErrNotUTF8 is the error for bytes that are not UTF-8.
var ErrNotUTF8 = errors.New("message is not valid UTF-8")

// Envelope is one decoded message. Its values alias the bytes that it was
// decoded from.
type Envelope struct {
	ID, Type, From, To, Pattern, CorrelationID   Value
	Timestamp, Payload, Metadata, TTL, Signature Value
	// ResentAfter is the ms since a resuming client first wrote this message.
	ResentAfter Value

	// Inner holds the members of Payload that routing needs, found in the same
	// pass so that application data is scanned only once.
	Inner struct{ To, Topic, Type, Data Value }

	whole                           Value
	hasExtraKeys, hasExtraInnerKeys bool
}

// Decode parses data, which may nest maxDepth deep, into e. After an error,
// e.ID is either absent or fit to be named in the answer.
//
// The id stays as it was written: a string, a number or none. A number as the
// correlationId becomes a string, a number in a string as the timestamp or ttl
// becomes that number, and [] as the metadata becomes {}.
func (e *Envelope) Decode(data []byte, maxDepth int) error {
	*e = Envelope{}
	err := scan(data, maxDepth, e.scanEnvelope)
	idErr := e.checkID()
	switch {
	case err != nil:
		return err
	case idErr != nil && !e.IsPing():
		return idErr
	}
	e.normalize()
	return e.checkKinds()
}

// DecodePayload parses data as the payload of e, as Decode would have.
func (e *Envelope) DecodePayload(data []byte, maxDepth int) error {
	return scan(data, maxDepth-1, func(s *scanner) { e.Payload = e.scanPayload(s) })
}

// IsPing reports whether e is the bare keep-alive {"type":"ping"}.
func (e *Envelope) IsPing() bool { return string(e.Type.Text()) == "ping" }

// IsAsk reports whether the sender waits for an answer.
func (e *Envelope) IsAsk() bool { return bytes.EqualFold(e.Pattern.Text(), []byte("ask")) }

// HasExtras reports whether e has a key beyond the eleven, or its payload one
// beyond those of Inner. It costs no second pass.
func (e *Envelope) HasExtras() bool { return e.hasExtraKeys || e.hasExtraInnerKeys }

// Extras ranges over the names and values of the keys beyond the eleven.
func (e *Envelope) Extras() iter.Seq2[Value, Value] {
	return func(yield func(name, value Value) bool) {
		if !e.hasExtraKeys {
			return
		}
		for name, value := range e.whole.Members() {
			if e.field(name.Text()) == nil && !yield(name, value) {
				return
			}
		}
	}
}

// SentAt returns the timestamp, in ms on the sender's clock, if there is one.
func (e *Envelope) SentAt() (ms float64, ok bool) {
	if !e.Timestamp.IsNumber() {
		return 0, false
	}
	ms, _ = strconv.ParseFloat(string(e.Timestamp), 64) // out of range gives ±Inf, which still compares
	return ms, true
}

func scan(data []byte, maxDepth int, walk func(*scanner)) error {
	if !utf8.Valid(data) {
		return ErrNotUTF8
	}
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	cut := tooDeepAt(data, maxDepth)
	if cut >= 0 {
		data = data[:cut] // what comes before may still hold the id
	}
	s := newScanner(data)
	defer s.release()
	walk(s)
	if cut >= 0 {
		return fmt.Errorf("message nests more than %d levels deep", maxDepth)
	}
	err := s.finish()
	switch {
	case err == nil:
		return nil
	case bytes.IndexByte(data, 0) >= 0:
		return errors.New("malformed message: it holds a zero byte; send UTF-8, not UTF-16, with no terminator or padding")
	}
	return fmt.Errorf("malformed message: %.200s", err.Error())
}

func (e *Envelope) scanEnvelope(s *scanner) {
	if !s.atObject() {
		s.err = errors.New("not a JSON object")
		return
	}
	s.open()
	e.whole = s.data[s.offset()-len("{"):]
	for s.more() {
		name := s.value().Text()
		switch field := e.field(name); {
		case field == nil:
			e.hasExtraKeys = true
			s.value()
		case *field != nil:
			s.err = fmt.Errorf("key %q is repeated", name)
		case field == &e.Payload:
			*field = e.scanPayload(s)
		default:
			*field = s.value()
		}
	}
}

func (e *Envelope) field(name []byte) *Value {
	switch string(name) {
	case "id":
		return &e.ID
	case "type":
		return &e.Type
	case "from":
		return &e.From
	case "to":
		return &e.To
	case "pattern":
		return &e.Pattern
	case "correlationId":
		return &e.CorrelationID
	case "timestamp":
		return &e.Timestamp
	case "payload":
		return &e.Payload
	case "metadata":
		return &e.Metadata
	case "ttl":
		return &e.TTL
	case "signature":
		return &e.Signature
	case "resentAfter":
		return &e.ResentAfter
	}
	return nil
}

func (e *Envelope) scanPayload(s *scanner) Value {
	if !s.atObject() {
		return s.value()
	}
	s.open()
	start := s.offset() - len("{")
	for s.more() {
		switch name, value := s.value(), s.value(); string(name.Text()) {
		case "to":
			e.Inner.To = value
		case "topic":
			e.Inner.Topic = value
		case "type":
			e.Inner.Type = value
		case "data":
			e.Inner.Data = value
		default:
			e.hasExtraInnerKeys = true
		}
	}
	if s.err != nil {
		return nil
	}
	return s.data[start:s.offset()]
}
