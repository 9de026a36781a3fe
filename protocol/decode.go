package protocol

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"
)

// maxIDSize bounds the id, which every answer repeats.
const maxIDSize = 128

// ErrNotUTF8 is the error for bytes that are not UTF-8.
var ErrNotUTF8 = errors.New("message is not valid UTF-8")

// Envelope is one decoded message. Its values alias the bytes that it was
// decoded from.
type Envelope struct {
	ID, Type, From, To, Pattern, CorrelationID   Value
	Timestamp, Payload, Metadata, TTL, Signature Value

	// Inner holds the members of Payload that routing needs, found in the same
	// pass so that application data is scanned only once.
	Inner struct{ To, Topic, Type, Data Value }
}

// Decode parses data, which may nest maxDepth deep, into e. After an error,
// e.ID is either absent or fit to be named in the answer.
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
	return e.checkKinds()
}

// DecodePayload parses data as the payload of e, as Decode would have.
func (e *Envelope) DecodePayload(data []byte, maxDepth int) error {
	return scan(data, maxDepth-1, func(s *scanner) { e.Payload = e.scanPayload(s) })
}

// IsPing reports whether e is the bare keep-alive {"type":"ping"}.
func (e *Envelope) IsPing() bool { return string(e.Type.Text()) == "ping" }

// IsAsk reports whether the sender waits for an answer.
func (e *Envelope) IsAsk() bool { return string(e.Pattern.Text()) == "ask" }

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
	if err := s.finish(); err != nil {
		return fmt.Errorf("malformed message: %.200s", err.Error())
	}
	return nil
}

func (e *Envelope) scanEnvelope(s *scanner) {
	if !s.atObject() {
		s.err = errors.New("not a JSON object")
		return
	}
	for s.open(); s.more(); {
		name := s.value().Text()
		switch field := e.field(name); {
		case field == nil:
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
		}
	}
	if s.err != nil {
		return nil
	}
	return s.data[start:s.offset()]
}

// checkID also forgets an id that no answer may repeat.
func (e *Envelope) checkID() error {
	if size := len(e.ID.Text()); size == 0 || size > maxIDSize {
		e.ID = nil
		return fmt.Errorf("id must be a string of 1 to %d bytes", maxIDSize)
	}
	return nil
}

func (e *Envelope) checkKinds() error {
	switch {
	case len(e.Type.Text()) == 0:
		return errors.New("type must be a non-empty string")
	case !e.From.IsNull() && !e.From.IsString():
		return errors.New("from must be a string")
	case !e.To.IsNull() && !e.To.IsString():
		return errors.New("to must be a string")
	case !e.CorrelationID.IsNull() && !e.CorrelationID.IsString():
		return errors.New("correlationId must be a string or null")
	case !e.Pattern.IsNull() && !e.IsAsk() && string(e.Pattern.Text()) != "tell":
		return errors.New(`pattern must be "ask" or "tell"`)
	case !e.Timestamp.IsNull() && !e.Timestamp.IsNumber():
		return errors.New("timestamp must be a number of milliseconds")
	case !e.TTL.IsNull() && !e.TTL.IsNumber():
		return errors.New("ttl must be a number of milliseconds or null")
	case !e.Metadata.IsNull() && !e.Metadata.IsObject():
		return errors.New("metadata must be an object or null")
	}
	return nil
}
