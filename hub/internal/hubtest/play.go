package hubtest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"go.yaml.in/yaml/v3"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/internal/presence"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// Stage is where a conversation is played.
type Stage struct {
	Start func(t testing.TB, config hub.Config) *World
	// Settle returns when all that the clients have sent has had its effect.
	Settle    func(w *World, clients []*Client)
	FakeTime  bool
	IsCompact bool
}

// play is a conversation under way. Its failures name the line.
type play struct {
	testing.TB
	stage   Stage
	where   string
	config  hub.Config
	world   *World
	actors  map[string]*actor
	clients []*Client
}

type actor struct {
	*Client
	last      Message
	earlier   []Message
	*resuming // nil unless it has opted in to resume
}

// Play fails t unless the clients get exactly what c says, in that order.
func (c Conversation) Play(t *testing.T, stage Stage) {
	p := &play{TB: t, stage: stage, actors: map[string]*actor{}}
	for _, l := range c.lines {
		p.where = fmt.Sprintf("%s:%d: %.120s", c.file, l.number, l.text)
		p.step(l.text)
	}
	p.where = c.file + ": at the end"
	for name := range p.actors {
		p.step(name + " gets nothing")
	}
}

func (p *play) Fatalf(format string, args ...any) {
	p.TB.Fatalf("%s\n%s", p.where, fmt.Sprintf(format, args...))
}

func (p *play) must(err error) {
	if err != nil {
		p.Fatalf("%v", err)
	}
}

func (p *play) step(text string) {
	subject, rest, _ := strings.Cut(text, " ")
	if subject == "set" {
		settings, _ := json.Marshal(p.values(rest)[0])
		p.must(json.Unmarshal(settings, &p.config))
		return
	}
	if p.world == nil {
		p.world = p.stage.Start(p, p.config)
		p.world.IsCompact = p.stage.IsCompact
	}
	p.stage.Settle(p.world, p.clients)
	verb, argument, _ := strings.Cut(p.expand(rest, p.actors[subject]), " ")
	switch subject {
	case "wait":
		time.Sleep(p.duration(verb))
	case "revoke":
		p.world.Revocations.Add(auth.Revocation{Scope: auth.Scope(verb), Value: argument, At: time.Now(), Until: time.Now().Add(auth.DefaultMaxAge)})
	case "shutdown":
		go func() { _ = p.world.Hubs[0].Shutdown(context.Background()) }()
	case "metric":
		words := strings.Fields(argument)
		if got := p.world.Metric(verb, append([]string(nil), words[:len(words)-1]...)...); fmt.Sprint(got) != words[len(words)-1] {
			p.Fatalf("got %v", got)
		}
	case "log":
		p.checkLog(verb, p.values(argument)[0])
	case "admin":
		p.callAdmin(verb, argument)
	default:
		p.act(subject, verb, argument)
	}
}

func (p *play) act(name, verb, argument string) {
	before := p.actors[name]
	if verb == "opens" || verb == "resumes" || before == nil {
		p.actors[name] = &actor{Client: p.world.Open()}
		p.clients = append(p.clients, p.actors[name].Client)
	}
	a := p.actors[name]
	kind, values, _ := strings.Cut(argument, " ")
	switch verb {
	case "opens":
		a.Clock = p.duration(cmp.Or(argument, "0"))
	case "presents":
		p.present(a, name, p.object(argument))
	case "connects":
		p.present(a, name, p.object(argument))
		p.expect(a, protocol.TypeConnected, nil)
	case "resumes":
		p.resume(name, before, p.object(argument))
	case "drops":
		_ = a.Socket.CloseNow()
	case "refreshes":
		options := p.object(argument)
		nonce := take(options, "nonce")
		a.Refresh(p.token(name, options), nonce)
	case "asks", "tells":
		arguments := append(p.values(values), nil, nil)
		envelope, _ := arguments[1].(Object)
		a.Tell(kind, arguments[0], Object{"pattern": strings.TrimSuffix(verb, "s")}, envelope)
	case "writes":
		a.Write(websocket.MessageText, []byte(argument))
	case "writes-binary":
		a.Write(websocket.MessageBinary, []byte(argument))
	case "hangs":
		p.must(a.Socket.Close(websocket.StatusNormalClosure, ""))
	default:
		p.check(a, verb, argument)
	}
}

func (p *play) check(a *actor, verb, argument string) {
	switch kind, values, _ := strings.Cut(argument, " "); verb {
	case "gets":
		p.expect(a, kind, p.values(values))
	case "awaits":
		if p.stage.FakeTime {
			time.Sleep(presence.Gather)
		}
		p.expect(a, kind, p.values(values))
	case "may-get":
		if len(a.Inbox) > 0 {
			p.expect(a, kind, nil)
		}
	case "sees":
		if !strings.Contains(string(a.last.Raw), argument) {
			p.Fatalf("got %s", a.last.Raw)
		}
	case "is":
		p.checkState(a, kind, values)
	default:
		p.Fatalf("unknown verb")
	}
}

func (p *play) present(a *actor, name string, options Object) {
	metadata := offerToAcknowledge(options, Object{"protocolVersion": protocol.Version})
	metadata["authToken"] = p.token(name, options)
	a.Ask(protocol.TypeConnect, nil, Object{"metadata": metadata})
}

// offerToAcknowledge moves that option, if it is there, into the metadata of a hub:connect.
func offerToAcknowledge(options, metadata Object) Object {
	if offer := take(options, "acknowledge"); offer != nil {
		metadata["acknowledge"] = offer
	}
	return metadata
}

func (p *play) callAdmin(method, argument string) {
	target, rest, _ := strings.Cut(argument, " ")
	values := append(p.values(rest), nil, nil)
	var body []byte
	if values[2] != nil {
		body, _ = json.Marshal(values[2])
	}
	answer := httptest.NewRecorder()
	request := httptest.NewRequestWithContext(p.Context(), method, target, bytes.NewReader(body))
	rig.HeldToOpenAPI(p, p.world.Hubs[0].AdminHandler()).ServeHTTP(answer, request)
	var got any
	p.must(json.Unmarshal(answer.Body.Bytes(), &got))
	if answer.Code != values[0] || values[1] != nil && !matches(values[1], got) {
		p.Fatalf("got %d %.1000s", answer.Code, answer.Body)
	}
}

func (p *play) expect(a *actor, kind string, want []any) {
	if kind == "nothing" {
		if len(a.Inbox) > 0 {
			p.Fatalf("got %.500s", (<-a.Inbox).Raw)
		}
		return
	}
	asked := time.Now()
	a.last = a.Expect(kind)
	p.must(Conforms(a.last))
	a.note(a.last)
	a.earlier = append(a.earlier, a.last)
	var envelope any
	p.must(json.Unmarshal(a.last.Raw, &envelope))
	if len(want) > 0 && !matches(want[0], a.last.Payload) || len(want) > 1 && !matches(want[1], envelope) {
		p.Fatalf("got %.1000s", a.last.Raw)
	}
	p.checkPrompt(asked)
}

// checkPrompt keeps fake time, which runs on while a test waits, from hiding
// that something came later than the conversation says.
func (p *play) checkPrompt(asked time.Time) {
	if waited := time.Since(asked); p.stage.FakeTime && waited > 0 {
		p.Fatalf("it came %v late", waited)
	}
}

func (p *play) checkState(a *actor, state, detail string) {
	if state == "open" {
		a.Ask(protocol.TypeHeartbeat, nil)
		p.expect(a, protocol.TypeHeartbeatAck, nil)
		return
	}
	var code int
	var reason string
	_, _ = fmt.Sscan(detail, &code, &reason)
	asked := time.Now()
	if a.last = a.ExpectClose(code, reason); a.last.Raw != nil {
		p.must(Conforms(a.last))
	}
	p.checkPrompt(asked)
}

func (p *play) checkLog(event string, want any) {
	entries := p.world.Logs.FilterMessage(event).All()
	if len(entries) == 0 {
		p.Fatalf("nothing was logged")
	}
	last := entries[len(entries)-1]
	fields := last.ContextMap()
	if fields["level"] = last.Level.String(); !matches(want, fields) {
		p.Fatalf("got %v", fields)
	}
}

func (p *play) token(name string, options Object) string {
	if literal, ok := take(options, "token").(string); ok {
		return literal
	}
	ttl, _ := take(options, "ttl").(string)
	secret, _ := take(options, "secret").(string)
	return Sign(Claims(strings.TrimRight(name, "0123456789"), p.duration(cmp.Or(ttl, "1h")), options), cmp.Or(secret, Secret))
}

func take(options Object, name string) any {
	defer delete(options, name)
	return options[name]
}

var macro = regexp.MustCompile(`\$\((\w+) ?([^)]*)\)`)

func (p *play) expand(text string, a *actor) string {
	return macro.ReplaceAllStringFunc(text, func(call string) string {
		parts := macro.FindStringSubmatch(call)
		switch name, argument := parts[1], parts[2]; name {
		case "now":
			return fmt.Sprint(time.Now().Add(a.Clock + p.duration(cmp.Or(argument, "0"))).UnixMilli())
		case "hub":
			return fmt.Sprint(time.Now().Add(p.duration(cmp.Or(argument, "0"))).UnixMilli())
		case "sec":
			return fmt.Sprint(time.Now().Add(p.duration(argument)).Unix())
		case "place":
			place, _ := json.Marshal(a.places[argument])
			return string(place)
		case "ticket":
			return fmt.Sprint(a.places[argument]["ticket"])
		case "receipt", "position":
			return p.markOf(name, argument)
		case "token":
			return Token(argument)
		case "last":
			return fmt.Sprint(a.last.Field(argument))
		case "byte":
			b, err := strconv.ParseUint(argument, 16, 8)
			p.must(err)
			return string([]byte{byte(b)})
		default:
			count, err := strconv.Atoi(name)
			p.must(err)
			return strings.Repeat(argument, count)
		}
	})
}

// markOf returns the receipt or the position with which an actor last got a payload.
func (p *play) markOf(mark, argument string) string {
	name, payload, _ := strings.Cut(argument, " ")
	for _, m := range slices.Backward(p.actors[name].earlier) {
		if fmt.Sprint(m.Payload) == payload {
			return string(protocol.Value(m.Raw).Get(mark).Text())
		}
	}
	p.Fatalf("%s has not got %s", name, payload)
	return ""
}

func (p *play) duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	p.must(err)
	return d
}

func (p *play) values(text string) (values []any) {
	p.must(yaml.Unmarshal([]byte("["+text+"]"), &values))
	return values
}

func (p *play) object(text string) Object {
	object, _ := append(p.values(text), nil)[0].(Object)
	return object
}
