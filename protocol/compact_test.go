package protocol

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

const testHub, testOwn = Address("@(hub)"), Address("@(me)")

var testWire = NewCompact(testHub)

// awkwardText looks like the hub's own keys, and like the ends of strings and objects.
var awkwardText = rapid.Custom(func(t *rapid.T) string {
	pieces := []string{`"`, `\`, `{`, `}`, `[`, `]`, `,`, `:`, "é", "a", "via", `"via":`, `"id":`, `,"metadata":`, `,"type":`, "topic", "@(hub)", "publication"}
	return strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 4).Draw(t, "pieces"), "")
})

func drawJSON(t *rapid.T, depth int) string {
	switch kind := rapid.IntRange(0, 3).Draw(t, "kind"); {
	case kind == 0 || depth == 0:
		return rapid.SampledFrom([]string{"null", "1.10", "true", `{"via":"@(hub)","publication":true,"topic":"t"}`}).Draw(t, "leaf")
	case kind == 1:
		return string(Quote(awkwardText.Draw(t, "text")))
	case kind == 2:
		return "[\n" + drawJSON(t, depth-1) + " ]"
	}
	return drawObject(t, depth-1)
}

func drawObject(t *rapid.T, depth int) string {
	var members []string
	for range rapid.IntRange(0, 2).Draw(t, "members") {
		members = append(members, string(Quote(awkwardText.Draw(t, "name")))+":"+drawJSON(t, depth))
	}
	return "{" + strings.Join(members, ",") + "}"
}

func drawFrame(t *rapid.T) Frame {
	text := func(label string) string { return awkwardText.Draw(t, label) }
	address := func(label string) Address {
		return rapid.SampledFrom([]Address{testHub, testOwn, AddressOf(text(label))}).Draw(t, label)
	}
	correlation := rapid.SampledFrom([]Value{nil, Value("7"), Quote(text("correlation"))}).Draw(t, "correlationId")
	if rapid.IntRange(0, 3).Draw(t, "notice") == 0 {
		notice := Notice{Type: TypeError, From: testHub, To: address("to"), CorrelationID: correlation, Payload: Value(drawJSON(t, 2)), Metadata: Value(drawObject(t, 1))}
		frame, _ := notice.Encode(time.Now())
		return frame
	}
	request := Envelope{ID: Quote(text("id")), CorrelationID: correlation, Metadata: Value(drawObject(t, 2))}
	request.TTL = rapid.SampledFrom([]Value{nil, Value("5e3")}).Draw(t, "ttl")
	request.Inner.Type, request.Inner.Data = Quote(text("type")), Value(drawJSON(t, 3))
	relay := Relay{From: address("from"), Via: rapid.SampledFrom([]Address{testHub, "@(earlier hub)"}).Draw(t, "via")}
	marks := []string{"", `"position":"n.5",`}
	switch rapid.IntRange(0, 2).Draw(t, "action") {
	case 0:
		relay.Topic = text("topic")
	case 1:
		relay.Broadcast = true
	default:
		marks = append(marks, `"receipt":"r","repeat":true,`)
	}
	head := "{" + rapid.SampledFrom(marks).Draw(t, "marks") + string(relay.Encode(&request, time.Now())[1:])
	return Frame{[]byte(head), address("to").Tail()}
}

func TestBothWiresCarryTheSameMessages(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		frames := rapid.SliceOfN(rapid.Custom(drawFrame), 1, 20).Draw(t, "frames")
		list := []byte("[")
		for _, f := range frames {
			if rapid.Bool().Draw(t, "shared") {
				f.Head = testWire.Row(f.Head)
			}
			list = append(testWire.Append(list, f, testOwn.Tail()), ',')
		}
		list[len(list)-1] = ']'
		messages, err := Split(list, len(frames))
		if err != nil || len(messages) != len(frames) || !json.Valid(list) {
			t.Fatalf("%s: %d messages, %v", list, len(messages), err)
		}
		for i, message := range messages {
			want := string(frames[i].Head) + frames[i].Tail
			if got, err := testWire.Expand(message, testOwn); string(got) != want || len(message) >= len(want) {
				t.Fatalf("%s\nbecame %s (%v)\nwant   %s", message, got, err, want)
			}
		}
	})
}

func TestTheCompactWireLeavesOutWhatIsKnown(t *testing.T) {
	request := Envelope{ID: Value(`"m.1"`)}
	request.Inner.Type, request.Inner.Data = Value(`"note"`), Value("1")
	for want, relay := range map[string]Relay{
		`["news","note","ann","m.1",1800000000000,1]`:                                                       {Topic: "news"},
		`{"id":"m.1","type":"note","from":"@(ann)","timestamp":1800000000000,"payload":1}`:                  {},
		`{"id":"m.1","type":"note","from":"@(ann)","broadcast":true,"timestamp":1800000000000,"payload":1}`: {Broadcast: true},
	} {
		relay.From, relay.Via = "@(ann)", testHub
		frame := Frame{relay.Encode(&request, time.UnixMilli(1800000000000)), testOwn.Tail()}
		if got := testWire.Append(nil, frame, testOwn.Tail()); string(got) != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

// FuzzCompact holds Split to encoding/json, and Expand to writing JSON.
func FuzzCompact(f *testing.F) {
	for _, seed := range []string{
		`[["t","n","a","1",1,{"a":"]\\"},"n.5",{"ttl":1,"metadata":{"k":1}},{"to":"@(b)"}]]`, ` [ {"type":"pong"} ,\n{"id":"1","type":"n","timestamp":1,"broadcast":true} ] `,
		`[]`, `[`, `[,]`, `[1,]`, `["\"]`, `[[],[1],{}]`, `[{]}]`, `[["t","n","a","1",1,2,3]]`, `[{"timestamp":1,"metadata":7}]`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		original := bytes.Clone(frame)
		items, err := Split(frame, len(frame))
		var want, got []json.RawMessage
		isList := json.Unmarshal(frame, &want) == nil && len(want) > 0
		areValid := err == nil
		for _, item := range items {
			got = append(got, item)
			areValid = areValid && json.Valid(item)
			if envelope, err := testWire.Expand(item, testOwn); err == nil && !json.Valid(bytes.TrimPrefix(envelope, []byte("\uFEFF"))) {
				t.Fatalf("%s became %s", item, envelope)
			}
		}
		if isList != areValid || isList && !reflect.DeepEqual(got, want) || !bytes.Equal(frame, original) {
			t.Fatalf("got %q (%v), want %q", got, err, want)
		}
	})
}
