package protocol

import (
	"bytes"

	"github.com/go-json-experiment/json/jsontext"
)

// IsEmptyArray reports whether v is [], which is how PHP writes an empty object.
func (v Value) IsEmptyArray() bool {
	return len(v) >= len("[]") && v[0] == '[' && len(bytes.TrimSpace(v[1:len(v)-1])) == 0
}

// AsNumber returns the number that a string such as "10" spells, null for an
// empty string, and any other value as it is.
func (v Value) AsNumber() Value {
	if !v.IsString() {
		return v
	}
	switch text := Value(v.Text()); {
	case len(text) == 0:
		return Value("null")
	case text.IsNumber() && len(bytes.TrimSpace(text)) == len(text) && jsontext.Value(text).IsValid():
		return text
	}
	return v
}

// AsString returns a whole number as the string of its digits, and any other
// value as it is. A fraction stays a number, since 1.10 and 1.1 would be two names.
func (v Value) AsString() Value {
	if v.IsNumber() && bytes.ContainsAny(v, ".eE") {
		return v
	}
	return v.numberAsString()
}

func (v Value) numberAsString() Value {
	if !v.IsNumber() {
		return v
	}
	return Quote(string(v))
}

// Bool reads true and false, also as 1 and 0, and any of those in a string and
// in any letter case. Null and an empty string are not ok.
func (v Value) Bool() (value, ok bool) {
	text := []byte(v)
	if v.IsString() {
		text = v.Text()
	}
	switch {
	case string(text) == "1" || bytes.EqualFold(text, []byte("true")):
		return true, true
	case string(text) == "0" || bytes.EqualFold(text, []byte("false")):
		return false, true
	}
	return false, false
}
