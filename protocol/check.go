package protocol

import (
	"bytes"
	"errors"
	"fmt"
)

// maxIDSize bounds the id, which every answer repeats.
const maxIDSize = 128

// checkID also forgets an id that no answer may repeat.
func (e *Envelope) checkID() error {
	switch {
	case e.ID == nil:
		return e.checkCase("id")
	case e.ID.IsNull():
		return nil
	case e.ID.IsNumber() && len(e.ID) <= maxIDSize:
		return nil
	case e.ID.IsString() && len(e.ID.Text()) <= maxIDSize:
		return nil
	}
	e.ID = nil
	return fmt.Errorf("id must be a string or a number of at most %d bytes", maxIDSize)
}

// checkCase refuses a key that is name in other letters, as .NET writes them.
func (e *Envelope) checkCase(name string) error {
	if !e.hasExtraKeys {
		return nil
	}
	for key := range e.Extras() {
		if bytes.EqualFold(key.Text(), []byte(name)) {
			return fmt.Errorf("%s must be written %q, not %q: keys are case-sensitive", name, name, key.Text())
		}
	}
	return nil
}

// normalize turns the other spellings of a value into the protocol's own. It
// leaves the payload alone, which in a delivered message is the application's.
func (e *Envelope) normalize() {
	if e.Metadata.IsEmptyArray() {
		e.Metadata = Value("{}")
	}
	if string(e.Pattern) == `""` {
		e.Pattern = nil
	}
	e.CorrelationID = e.CorrelationID.numberAsString()
	e.Timestamp = e.Timestamp.AsNumber()
	e.TTL = e.TTL.AsNumber()
}

func (e *Envelope) checkKinds() error {
	if e.Type == nil {
		if err := e.checkCase("type"); err != nil {
			return err
		}
	}
	switch {
	case len(e.Type.Text()) == 0:
		return errors.New("type must be a non-empty string")
	case !e.From.IsNull() && !e.From.IsString():
		return errors.New("from must be a string")
	case !e.To.IsNull() && !e.To.IsString():
		return errors.New("to must be a string")
	case !e.CorrelationID.IsNull() && !e.CorrelationID.IsString():
		return errors.New("correlationId must be a string, a number or null")
	case !e.Pattern.IsNull() && !e.IsAsk() && !bytes.EqualFold(e.Pattern.Text(), []byte("tell")):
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
