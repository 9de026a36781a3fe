package client_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func allRightsOf(name string) client.Tokens {
	return client.TokenFunc(func(context.Context, string) (string, error) {
		return provided(name, 0, time.Hour, "send", "subscribe", "publish", "broadcast", "register:*"), nil
	})
}

// story returns the events of the connection's life, with commas between.
func (u *user) story() string {
	synctest.Wait()
	u.mu.Lock()
	defer u.mu.Unlock()
	var words []string
	for _, e := range u.events {
		switch {
		case e.Resumed:
			words = append(words, "resumed")
		case e.Kind == client.EventGap || e.Kind == client.EventLost:
			words = append(words, strings.Join(strings.Fields(fmt.Sprintln(e.Kind, e.Stream, e.Name, e.Reason)), " "))
		case e.Kind == client.EventConnected || e.Kind == client.EventDisconnected:
			words = append(words, string(e.Kind))
		}
	}
	return strings.Join(words, ", ")
}

func (u *user) failedTells() (n int) {
	synctest.Wait()
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, e := range u.events {
		if e.Kind == client.EventError && (errors.Is(e.Err, client.ErrNotSent) || errors.Is(e.Err, client.ErrUnknownOutcome)) {
			n++
		}
	}
	return n
}

const mendedOnce = "connected, disconnected, resumed"

// pair is ann, on the network that a test spoils, and bob, on a sound one. Each listens to
// all kinds of stream, and sends the other numbered messages on all of them.
type pair struct {
	t        *testing.T
	ann, bob *user
	rounds   int
	outcomes []<-chan error
}

func (w *world) pair(annConfig client.Config) *pair {
	join := func(name string, config client.Config) *user {
		config.RequestTimeout = time.Hour
		if config.Tokens == nil {
			config.Tokens = allRightsOf(name)
		}
		u := w.dial(config)
		rig.Equal(w.t, u.Register(w.t.Context(), client.Registration{Address: protocol.AddressOf(name + "/1")}), nil)
		rig.Equal(w.t, u.Subscribe(w.t.Context(), name, u.receive), nil)
		return u
	}
	return &pair{t: w.t, ann: join("ann", annConfig), bob: join("bob", client.Config{HTTPClient: w.newNetwork(w.service).httpClient()})}
}

func (p *pair) talk(rounds int) {
	ctx := p.t.Context()
	for range rounds {
		n := p.rounds
		p.rounds++
		for _, way := range []struct {
			u        *user
			from, to string
		}{{p.ann, "ann", "bob"}, {p.bob, "bob", "ann"}} {
			u, to := way.u, way.to
			p.outcomes = append(p.outcomes,
				later(func() error { return u.Tell(ctx, protocol.AddressOf(to), "tell", n) }),
				later(func() error { return u.Send(ctx, protocol.AddressOf(to+"/1"), "send", n) }),
				later(func() error { return errorOf(u.Publish(ctx, to, "publication", n)) }),
				later(func() error {
					return errorOf(u.Broadcast(ctx, "broadcast", n, client.From(protocol.AddressOf(way.from+"/1"))))
				}))
		}
	}
}

func (u *user) numbers(kind string) (numbers []int) {
	for _, m := range u.received() {
		var n int
		if m.Type == kind && m.Data.Unmarshal(&n) == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

func upTo(count int) (numbers []int) {
	for n := range count {
		numbers = append(numbers, n)
	}
	return numbers
}

// expectWhole checks that each call has succeeded, and that its message has come once and in order.
func (p *pair) expectWhole() {
	p.t.Helper()
	for _, outcome := range p.outcomes {
		rig.Equal(p.t, <-outcome, nil)
	}
	p.outcomes = nil
	for name, u := range map[string]*user{"ann": p.ann, "bob": p.bob} {
		for _, kind := range []string{"tell", "send", "publication", "broadcast"} {
			if got := u.numbers(kind); !slices.Equal(got, upTo(p.rounds)) {
				p.t.Fatalf("of %d, %s got the %ss %v; %s", p.rounds, name, kind, got, u.story())
			}
		}
		if u.count(client.EventGap) > 0 || u.failedTells() > 0 {
			p.t.Fatalf("%s has %d failed tells; %s", name, u.failedTells(), u.story())
		}
	}
}
