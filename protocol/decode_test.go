package protocol

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"
)

const testDepth = 8

var accepted = map[string]string{
	"minimal":         `{"id":"1","type":"t"}`,
	"bare ping":       `{"type":"ping"}`,
	"BOM and spaces":  "\uFEFF {\r\n\t\"type\" : \"t\" , \"id\" : \"1\" }\n",
	"escaped keys":    `{"\u0069d":"1","type":"hub\u003asend","to":"@(a\/b)"}`,
	"unknown keys":    `{"id":"1","type":"t","ID":2,"x":[],"x":{}}`,
	"nulls":           `{"id":"1","type":"t","from":null,"to":null,"pattern":null,"timestamp":null,"metadata":null,"ttl":null}`,
	"odd numbers":     `{"id":"1","type":"t","timestamp":1.7e12,"ttl":1e999}`,
	"lone surrogates": `{"id":"\ud83d","type":"t","payload":{"type":"x","data":"\ud83d"},"metadata":{"\udc00":1}}`,
	"no id":           `{"type":"t","payload":{"type":"x"}}`,
	"numeric ids":     `{"id":1,"type":"t","correlationId":-2.5,"payload":{"type":"x"}}`,
	"as PHP writes":   `{"id":"1","type":"t","pattern":"ASK","timestamp":"1","ttl":"","metadata":[ ],"payload":[]}`,
	"at the depth":    `{"id":"1","type":"t","payload":[[[[[[["[[[[\"[["]]]]]]]}`,
	"inner fields":    `{"id":"1","type":"t","payload":{"to":"@(b)","type":"a","type":"b","data":{"k":1,"k":1.10}},"metadata":{"\u0076ia":1,"a":[]}}`,
}

var refused = map[string]string{
	``:                                       "not a JSON object",
	`[]`:                                     "not a JSON object",
	`{"id":"1","type":"t"`:                   "unexpected EOF",
	`{"id":"1","type":"t"} x`:                "text follows",
	`{"id":"1","type":"t",}`:                 "malformed",
	`{"id":"1","type":"t","\u0074ype":"u"}`:  `"type" is repeated`,
	`{"id":"1","type":"t","to":null,"to":1}`: `"to" is repeated`,
	`{"ID":"1","type":"t"}`:                  "id must be",
	`{"id":{},"type":"t"}`:                   "id must be",
	`{"id":"1"}`:                             "type must be",
	`{"id":"1","type":"t","pattern":"say"}`:  "pattern must be",
	`{"id":"1","type":"t","from":1}`:         "from must be",
	`{"id":"1","type":"t","to":[]}`:          "to must be",
	`{"id":"1","type":"t","timestamp":"1 "}`: "timestamp must be",
	`{"id":"1","type":"t","ttl":true}`:       "ttl must be",
	`{"id":"1","type":"t","metadata":[1]}`:   "metadata must be",

	`{"id":"1","type":"t","correlationId":[]}`:             "correlationId must be",
	`{"id":"1","type":"t","payload":[[[[[[[[]]]]]]]]}`:     "more than 8 levels",
	`{"id":"` + strings.Repeat("x", 129) + `","type":"t"}`: "id must be",
	"{\"id\":\"1\",\"type\":\"\xff\"}":                     "not valid UTF-8",
}

func TestDecodeTakesWhatRealSendersWrite(t *testing.T) {
	for name, text := range accepted {
		if err := new(Envelope).Decode([]byte(text), testDepth); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestDecodeNamesTheFault(t *testing.T) {
	for text, want := range refused {
		if err := new(Envelope).Decode([]byte(text), testDepth); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, text := range accepted {
		f.Add([]byte(text))
	}
	for text := range refused {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		original := bytes.Clone(data)
		var e Envelope
		err := e.Decode(data, testDepth)
		want, wantErr := referenceDecode(data)
		if !bytes.Equal(data, original) {
			t.Fatal("Decode changed its input")
		}
		if (err == nil) != (wantErr == nil) {
			t.Fatalf("Decode: %v; reference: %v", err, wantErr)
		}
		if err != nil {
			answer, _ := Notice{Type: TypeError, CorrelationID: e.ID, Payload: Errorf(CodeInvalidMessage, "%v", err)}.Encode(time.Now())
			mustBeEnvelope(t, answer)
			return
		}
		for _, name := range envelopeKeys {
			if got := *e.field([]byte(name)); !bytes.Equal(got, want[name]) {
				t.Fatalf("%s = %s, want %s", name, got, want[name])
			}
		}
		var inner map[string]json.RawMessage
		_ = json.Unmarshal(want["payload"], &inner)
		for name, got := range map[string]Value{"to": e.Inner.To, "topic": e.Inner.Topic, "type": e.Inner.Type, "data": e.Inner.Data} {
			if !bytes.Equal(got, inner[name]) {
				t.Fatalf("payload.%s = %s, want %s", name, got, inner[name])
			}
		}
		if e.Inner.Type.IsString() {
			checkRelay(t, &e)
		}
	})
}

func checkRelay(t *testing.T, e *Envelope) {
	t.Helper()
	head := Relay{From: `@(a"\)`, Via: "@(hub)", Topic: "t"}.Encode(e, time.Now())
	out := mustBeEnvelope(t, Frame{head, Address("@(b)").Tail()})
	if !bytes.Equal(out["payload"], appendValue(nil, e.Inner.Data)) {
		t.Fatalf("relayed %s, want %s", out["payload"], e.Inner.Data)
	}
	var got, want map[string]json.RawMessage
	_ = json.Unmarshal(out["metadata"], &got)
	if _ = json.Unmarshal(e.Metadata, &want); want == nil {
		want = map[string]json.RawMessage{}
	}
	for _, key := range []string{"authToken", "forwarded", "originalMessageId", "broadcast"} {
		delete(want, key)
	}
	want["via"], want["topic"], want["publication"] = []byte(`"@(hub)"`), []byte(`"t"`), []byte("true")
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("metadata %s from %s", out["metadata"], e.Metadata)
	}
}

func mustBeEnvelope(t *testing.T, f Frame) (fields map[string]json.RawMessage) {
	t.Helper()
	wire := []byte(string(f.Head) + f.Tail)
	if err := json.Unmarshal(wire, &fields); err != nil || !utf8.Valid(wire) || len(fields) != len(envelopeKeys) {
		t.Fatalf("the hub would write %q (%v)", wire, err)
	}
	return fields
}

var envelopeKeys = strings.Fields("id type from to pattern correlationId timestamp payload metadata ttl signature")

// referenceDecode states the envelope's rules on encoding/json alone.
func referenceDecode(data []byte) (map[string]json.RawMessage, error) {
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	var fields map[string]json.RawMessage
	if !utf8.Valid(data) || json.Unmarshal(data, &fields) != nil {
		return nil, errors.New("not a JSON object")
	}
	depth, count := referenceShape(data)
	referenceNormalize(fields)
	values := map[string]any{}
	for _, name := range envelopeKeys {
		decoder := json.NewDecoder(bytes.NewReader(fields[name]))
		decoder.UseNumber()
		var value any
		_ = decoder.Decode(&value)
		values[name] = value
		if count[name] > 1 {
			return nil, errors.New("repeated key")
		}
	}
	for name, kind := range map[string]any{
		"from": "", "to": "", "correlationId": "", "pattern": "",
		"timestamp": json.Number(""), "ttl": json.Number(""), "metadata": map[string]any{},
	} {
		if values[name] != nil && reflect.TypeOf(values[name]) != reflect.TypeOf(kind) {
			return nil, errors.New("wrong kind")
		}
	}
	kind, _ := values["type"].(string)
	pattern, hasPattern := values["pattern"].(string)
	id := reflect.ValueOf(values["id"]) // a json.Number is a string too
	badID := id.IsValid() && (id.Kind() != reflect.String || id.Len() > 128)
	for name := range fields {
		badID = badID || fields["id"] == nil && strings.EqualFold(name, "id")
	}
	if depth > testDepth || kind == "" || badID && kind != "ping" ||
		hasPattern && !strings.EqualFold(pattern, "ask") && !strings.EqualFold(pattern, "tell") {
		return nil, errors.New("breaks a rule")
	}
	if badID {
		delete(fields, "id")
	}
	return fields, nil
}

var (
	numberSyntax     = regexp.MustCompile(`^-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?$`)
	emptyArraySyntax = regexp.MustCompile(`^\[\s*\]$`)
)

func referenceNormalize(fields map[string]json.RawMessage) {
	if emptyArraySyntax.Match(fields["metadata"]) {
		fields["metadata"] = []byte("{}")
	}
	if string(fields["pattern"]) == `""` {
		delete(fields, "pattern")
	}
	if id := fields["correlationId"]; numberSyntax.Match(id) {
		fields["correlationId"] = []byte(`"` + string(id) + `"`)
	}
	for _, name := range []string{"timestamp", "ttl"} {
		var text string
		_ = json.Unmarshal(fields[name], &text)
		if numberSyntax.MatchString(text) {
			fields[name] = []byte(text)
		} else if string(fields[name]) == `""` {
			fields[name] = []byte("null")
		}
	}
}

// referenceShape returns the depth of valid JSON and how often each top-level key occurs.
func referenceShape(data []byte) (deepest int, count map[string]int) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	count = map[string]int{}
	for depth, isKey := 0, true; ; {
		token, err := decoder.Token()
		if err != nil {
			return deepest, count
		}
		switch token {
		case json.Delim('{'), json.Delim('['):
			depth++
			deepest, isKey = max(deepest, depth), true
		case json.Delim('}'), json.Delim(']'):
			depth--
			isKey = true
		default:
			if depth == 1 && isKey {
				count[token.(string)]++
			}
			isKey = !isKey
		}
	}
}

func TestGlobAgreesWithRegexp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern := rapid.StringMatching(`[ab/*.?]{0,6}`).Draw(t, "pattern")
		name := rapid.StringMatching(`[ab/.]{0,6}`).Draw(t, "name")
		want := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$").MatchString(name)
		if ParseGlob(pattern).Match(name) != want {
			t.Fatalf("want %v", want)
		}
	})
	if ParseGlob(strings.Repeat("a*", 120) + "b").Match(strings.Repeat("a", 256)) {
		t.Error("a pattern that makes backtracking explode matched")
	}
}

func TestAddresses(t *testing.T) {
	for text, valid := range map[string]bool{
		`"@(auth0|123)"`: true, `"@(a@example.com)"`: true, `"@(用户/ü)"`: true, `"@(a\/b)"`: true,
		`"@(` + strings.Repeat("x", 256) + `)"`: true, `"@(` + strings.Repeat("x", 257) + `)"`: false,
		`"@()"`: false, `"alice"`: false, `"@(a\nb)"`: false, `"@(\u0085)"`: false, `"@(\ud83d)"`: false, `7`: false,
	} {
		if _, err := Value(text).Address(); (err == nil) != valid {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestLeaseIsEncodedAsItsTagsSay(t *testing.T) {
	lease := Lease{1_800_000_000_000, 2, 3}
	got, _ := encodePayload(nil, lease)
	if want, _ := json.Marshal(lease); !bytes.Equal(got, want) {
		t.Fatalf("got %s, want %s", got, want)
	}
}
