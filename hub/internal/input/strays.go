package input

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// A request may hold members that the hub does not read: strays. They are
// ignored, unless one seems to stand for a field that is missing. Then to go on
// would do something other than what was asked, and the request is refused.

// maxNamedStrays bounds the list in a refusal.
const maxNamedStrays = 5

// The places of a stray, as a refusal names them.
const (
	inBody     = "the body"
	inQuery    = "the query string"
	inPayload  = "the payload"
	inEnvelope = "the envelope"
	inMetadata = "metadata"
)

// messageFields are read from the payload of a send, a publication or a broadcast.
var messageFields = []string{"to", "topic", "type", "data", "excludeSelf", "targetCapability"}

type stray struct {
	place, name string
	value       protocol.Value
}

func (s stray) String() string { return fmt.Sprintf("%.40q in %s", s.name, s.place) }

func (s stray) refuse(advice string) error {
	return protocol.Errorf(protocol.CodeInvalidMessage, "The hub does not read %v; %s", s, advice)
}

// RefuseParameter refuses a query parameter that the hub does not read.
func RefuseParameter(name, advice string) error {
	return stray{place: inQuery, name: name}.refuse(advice)
}

// isBlank reports whether v is how a serializer writes a field that was not set.
func isBlank(v protocol.Value) bool {
	return v.IsNull() || v.IsEmptyArray() || string(v) == `""` || string(v) == "{}"
}

// payloadPlace returns what the sender knows the payload as.
func (r Request) payloadPlace() string {
	if r.IsOwn {
		return inBody
	}
	return inPayload
}

// strays ranges over the members of the payload other than the known ones, the
// envelope's extra keys, and an admin request's query. It leaves out nulls.
func (r Request) strays(known ...string) iter.Seq[stray] {
	return func(yield func(stray) bool) {
		for key, value := range r.Payload.Members() {
			s := stray{r.payloadPlace(), string(key.Text()), value}
			if !value.IsNull() && !slices.Contains(known, s.name) && !yield(s) {
				return
			}
		}
		for key, value := range r.Extras() {
			if !value.IsNull() && !yield(stray{inEnvelope, string(key.Text()), value}) {
				return
			}
		}
		for _, name := range slices.Sorted(maps.Keys(r.Query)) {
			if !yield(stray{inQuery, name, protocol.Quote(r.Query.Get(name))}) {
				return
			}
		}
	}
}

// CheckPayload refuses a payload that is no object, and a stray that stands for
// it or for one of its fields that is missing.
func (r Request) CheckPayload(fields ...string) error {
	if err := r.checkPayloadIsObject(); err != nil {
		return err
	}
	missing := slices.DeleteFunc(slices.Clone(fields), func(field string) bool { return !r.Payload.Get(field).IsNull() })
	for s := range r.strays(fields...) {
		if isBlank(s.value) {
			continue
		}
		if isBlank(r.Payload) && s.value.IsObject() && standsFor(s.name, "payload") {
			return s.refuse(`write "payload"`)
		}
		for _, field := range missing {
			if standsFor(s.name, field) && !r.isDefault(field, s.value) {
				return s.refuse(fmt.Sprintf("write %q in %s", field, r.payloadPlace()))
			}
		}
	}
	return nil
}

func (r Request) checkPayloadIsObject() error {
	if r.Payload.IsObject() || isBlank(r.Payload) {
		return nil
	}
	if strings.HasPrefix(string(r.Payload.Text()), "{") {
		return Malformed("payload", errors.New("must be an object, not a string: it has been encoded as JSON twice"))
	}
	return Malformed("payload", errors.New("must be an object"))
}

// isDefault reports whether a missing field is taken to be value anyway.
func (r Request) isDefault(field string, value protocol.Value) bool {
	if field != "actorAddress" {
		return false
	}
	address, _ := r.ActorAddress()
	return address.Path() == protocol.Address(value.Text()).Path()
}

// CheckData refuses a request without data whose content seems to be elsewhere than in the known fields.
func (r Request) CheckData(known ...string) error {
	if !r.Inner.Data.IsNull() || !r.HasExtras() && len(r.Query) == 0 {
		return nil
	}
	return r.findData(known)
}

func (r Request) findData(known []string) error {
	var names []string
	for s := range r.strays(known...) {
		// A serializer writes null for a field that was not set, so beside that only a plain slip counts.
		isSlip := r.Inner.Data == nil || fold(s.name) == "data" || fold(s.name) == "payload"
		if isSlip && s.mayBeData() && len(names) < maxNamedStrays {
			names = append(names, s.String())
		}
	}
	if names == nil {
		return nil
	}
	return protocol.Errorf(protocol.CodeInvalidMessage, `The hub does not read %s, and there is no "data"; write the content as "data" in %s`,
		strings.Join(names, ", "), r.payloadPlace())
}

func (s stray) mayBeData() bool {
	if s.place == inEnvelope || s.place == inQuery {
		return fold(s.name) == "data" || fold(s.name) == "payload"
	}
	return s.name != "metadata" || !isBlank(s.value)
}

// checkAudience refuses a message that would reach more actors than it names.
func (r Request) checkAudience(action auth.Action, label string) error {
	switch {
	case action == auth.Broadcast && label == "":
		return r.checkMeantForAll()
	case action == auth.Publish && (r.HasExtras() || len(r.Query) > 0):
		for s := range r.strays() {
			if !isBlank(s.value) && isMisspelling(s.name, "targetCapability") {
				return s.refuse("a publication reaches every subscriber, and only a broadcast can be limited to a label")
			}
		}
	}
	return nil
}

func (r Request) checkMeantForAll() error {
	advice := `this broadcast would reach everybody. To limit it, write "targetCapability" in `
	if r.IsOwn {
		advice += inBody
	} else {
		advice += "the envelope's " + inMetadata
	}
	if s, found := findTarget(r.Metadata, inMetadata); found {
		return s.refuse(advice)
	}
	known := []string{"type", "data"}
	if !r.Inner.To.IsNull() && !r.Inner.Topic.IsNull() { // one payload for every kind of message, and no target
		known = append(known, "to", "topic")
	}
	for s := range r.strays(known...) {
		if !isBlank(s.value) && standsFor(s.name, "targetCapability") && protocol.Address(s.value.Text()).Path() != "*" {
			return s.refuse(advice)
		}
		if inner, found := findTarget(s.value, s.String()); found {
			return inner.refuse(advice)
		}
	}
	return nil
}

// findTarget looks in an object whose names are the application's own, where
// only a misspelling gives the intent away.
func findTarget(object protocol.Value, place string) (s stray, found bool) {
	for key, value := range object.Members() {
		name := string(key.Text())
		if !isBlank(value) && isMisspelling(name, "targetCapability") {
			return stray{place, name, value}, true
		}
	}
	return s, false
}

// WhereIs returns a clause for the refusal of a request whose metadata lacks
// field, if a stray seems to stand for it. It never repeats a value.
func (r Request) WhereIs(field string) string {
	candidates := func(yield func(stray) bool) {
		for key, value := range r.Metadata.Members() {
			if string(key.Text()) != field && !yield(stray{inMetadata, string(key.Text()), value}) {
				return
			}
		}
		r.strays()(yield)
	}
	for s := range candidates {
		if standsFor(s.name, field) || r.Metadata.IsNull() && isMisspelling(s.name, "metadata") {
			return fmt.Sprintf("; the hub does not read %v", s)
		}
	}
	return ""
}
