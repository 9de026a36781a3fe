package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

const (
	modelSeeds = 12
	modelSteps = 120
)

// modelCall is a call as the model knows it: who made it, and how it ended.
type modelCall struct {
	by      string // empty if nobody was signed in
	tell    bool
	outcome <-chan error
}

// countingTransport counts requests, which is how a timer that was left would show.
type countingTransport struct {
	http.RoundTripper
	requests atomic.Int64
}

func (c *countingTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	c.requests.Add(1)
	return c.RoundTripper.RoundTrip(r)
}

// memoryStorage stands for a Storage of the application's own.
type memoryStorage struct{ saved sync.Map }

func (s *memoryStorage) Load() (client.Credentials, error) {
	saved, _ := s.saved.LoadOrStore("login", client.Credentials{})
	return saved.(client.Credentials), nil
}

func (s *memoryStorage) Save(c client.Credentials) error {
	s.saved.Store("login", c)
	return nil
}

// The seed fixes the steps. The client's jitter and the scheduler add their own chance.
func TestClientAgreesWithModel(t *testing.T) {
	for seed := range uint64(modelSeeds) {
		for _, noResume := range []bool{false, true} {
			t.Run(fmt.Sprint("seed ", seed, " NoResume ", noResume), func(t *testing.T) {
				inWorld(t, func(t *testing.T, w *world) { playModel(t, w, rand.New(rand.NewPCG(seed, 0)), noResume) })
			})
		}
	}
}

func playModel(t *testing.T, w *world, random *rand.Rand, noResume bool) {
	ctx, observer := t.Context(), w.observer()
	transport := &countingTransport{RoundTripper: w.httpClient().Transport}
	httpClient := &http.Client{Transport: transport}
	k := startKeeper(t, client.KeeperConfig{Source: client.TokenService{URL: "http://127.0.0.1", HTTPClient: httpClient}, Storage: new(memoryStorage)})

	var current string
	var users, signedOut []string
	var calls []modelCall
	var others []<-chan error
	signIn := func() {
		current = fmt.Sprint("user", len(users))
		users = append(users, current)
		rig.Equal(t, k.SignIn(w.login(current)), nil)
	}
	signIn()
	u := w.dial(client.Config{Tokens: k, HTTPClient: httpClient, NoResume: noResume})
	call := func() {
		n, tell, send := len(calls), random.IntN(3) == 0, u.Send
		if tell {
			send = u.Tell
		}
		calls = append(calls, modelCall{current, tell, later(func() error { return send(ctx, "@(observer)", "n", n) })})
	}
	pass := func() { time.Sleep(time.Duration(random.ExpFloat64() * float64(5*time.Second))) }
	mend := func() {
		w.down.Store(false)
		w.rate.Store(0)
	}
	steps := []func(){
		call, call, call, call, call, call, pass, pass, pass, signIn, signIn, mend, mend, mend,
		w.cut, w.blackHole, w.loseRequests, w.loseAnswers, w.goOffline,
		func() { w.rate.Store(2000) },
		func() { time.Sleep(90 * time.Second) },
		func() { client.SkewWallClock(t, time.Duration(random.IntN(5)-2)*time.Hour) },
		func() { others = append(others, later(func() error { return errorOf(k.ForceRefresh(ctx)) })) },
		func() { others = append(others, later(func() error { return u.Subscribe(ctx, "news", nil) })) },
		func() { others = append(others, later(func() error { return u.Unsubscribe(ctx, "news") })) },
		func() {
			if current != "" {
				signedOut = append(signedOut, current)
			}
			current = ""
			others = append(others, later(func() error { return k.SignOut(ctx) }))
		},
	}
	for range modelSteps {
		steps[random.IntN(len(steps))]()
	}

	// Every call settles within its deadline, whatever the network does.
	time.Sleep(10 * time.Second)
	synctest.Wait()
	for _, c := range calls {
		others = append(others, c.outcome)
	}
	for _, outcome := range others {
		rig.Equal(t, len(outcome), 1)
	}

	// On a sound network, the client comes back and every sign-out reaches the hub.
	mend()
	time.Sleep(2 * time.Minute)
	if current == "" {
		expectError(t, u.Send(ctx, "@(observer)", "last", nil), client.ErrAuthenticationRequired, "")
	} else {
		rig.Equal(t, u.Send(ctx, protocol.AddressOf(current), "last", nil), nil)
	}
	for _, name := range signedOut {
		rig.Equal(t, w.liveLogins(name), 0)
	}
	missingTells := checkArrivals(t, calls, observer.received())
	if !noResume {
		expectAtMost(t, "tells lost, against those reported", missingTells, u.failedTells())
	}

	// Nothing stirs after Close, and inWorld finds any goroutine that still waits.
	rig.Equal(t, u.Close(), nil)
	k.Close()
	rig.Equal(t, observer.Close(), nil)
	rig.Equal(t, u.count(client.EventClosed), 1)
	requests := transport.requests.Load()
	rig.Equal(t, clientGoroutines(), "")
	time.Sleep(time.Hour)
	rig.Equal(t, transport.requests.Load(), requests)
	expectError(t, u.Tell(context.Background(), "@(observer)", "late", nil), client.ErrClosed, "")
}

// checkArrivals returns how many tells returned nil and did not arrive.
func checkArrivals(t *testing.T, calls []modelCall, arrivals []client.Message) (missingTells int) {
	arrived := map[int]bool{}
	for _, m := range arrivals {
		var n int
		rig.Equal(t, m.Data.Unmarshal(&n), nil)
		if arrived[n] || m.From != protocol.AddressOf(calls[n].by) {
			t.Errorf("call %d of %q came from %s, or came twice", n, calls[n].by, m.From)
		}
		arrived[n] = true
	}
	for n, c := range calls {
		err := <-c.outcome
		inDoubt := errors.Is(err, client.ErrUnknownOutcome)
		switch {
		case inDoubt && errors.Is(err, client.ErrNotSent):
			t.Errorf("call %d has two outcomes: %v", n, err)
		case inDoubt:
		case c.tell && err == nil && !arrived[n]:
			missingTells++
		case arrived[n] != (err == nil):
			t.Errorf("call %d ended with %v, but arrived is %v", n, err, arrived[n])
		}
	}
	return missingTells
}

// clientGoroutines returns the stacks of those in a bubble that run the client's code.
func clientGoroutines() (found string) {
	stacks := make([]byte, 1<<20)
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		if strings.Contains(stack, "synctest bubble") && strings.Contains(stack, "signalhub/client.") {
			found += stack + "\n\n"
		}
	}
	return found
}
