package client_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestDropsAreMended(t *testing.T) {
	for name, spoil := range map[string]func(*world){
		"cut":           func(w *world) { w.cut() },
		"offline":       func(w *world) { w.goOffline() },
		"black hole":    func(w *world) { w.blackHole() },
		"lost requests": func(w *world) { w.loseRequests() },
		"lost answers":  func(w *world) { w.loseAnswers() },
		"restart":       func(w *world) { w.restart(0) },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				p, want := w.pair(client.Config{}), "connected"
				for _, quiet := range []time.Duration{0, 0, 3 * time.Hour} { // the first drop comes before any message
					time.Sleep(quiet)
					spoil(w)
					p.talk(5)
					time.Sleep(20 * time.Second)
					w.down.Store(false)
					time.Sleep(40 * time.Second)
					p.talk(2)
					p.expectWhole()
					want += ", disconnected, resumed"
					rig.Equal(t, p.ann.story(), want)
				}
			})
		})
	}
}

func TestCutAtEachFrameOfTheHandshake(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const lessThanAFrame = 90
		p := w.pair(client.Config{})
		for bytes, wasCut := int64(1), true; wasCut; bytes += lessThanAFrame {
			w.loseAnswers()
			p.talk(1)
			before := w.dials.Load()
			w.fuse.Store(bytes)
			w.cut()
			time.Sleep(15 * time.Second)
			p.expectWhole()
			wasCut = w.dials.Load() > before+1
		}
		rig.Equal(t, p.rounds > 30, true)
	})
}

// The seed fixes the steps. No absence is as long as the window, so nothing may be lost.
func TestResumeAgreesWithModel(t *testing.T) {
	for seed := range uint64(modelSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			inWorld(t, func(_ *testing.T, w *world) {
				p, random := w.pair(client.Config{}), rand.New(rand.NewPCG(seed, 0))
				talk := func() { p.talk(1) }
				steps := []func(){
					talk, talk, talk, talk, w.cut, w.blackHole, w.loseRequests, w.loseAnswers, w.goOffline,
					func() { w.down.Store(false) },
					func() { w.fuse.Store(random.Int64N(6000)) },
					func() { w.restart(0) },
					func() { time.Sleep(time.Duration(random.Int64N(int64(time.Second)))) },
					func() { time.Sleep(time.Duration(random.Int64N(int64(4 * time.Second)))) },
				}
				for range 5 {
					for range 12 {
						steps[random.IntN(len(steps))]()
					}
					w.down.Store(false)
					w.fuse.Store(0)
					talk() // which finds a link that has died in silence
					time.Sleep(2 * time.Minute)
					p.expectWhole()
				}
			})
		})
	}
}

func TestResumeWithANewOrNarrowerToken(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var isNarrow atomic.Bool
		p := w.pair(client.Config{Tokens: client.TokenFunc(func(context.Context, string) (string, error) {
			if isNarrow.Load() {
				return provided("ann", 0, time.Hour, "send", "publish", "broadcast", "register:*"), nil
			}
			return provided("ann", 0, 20*time.Second, "send", "subscribe", "publish", "broadcast", "register:*"), nil
		})})
		away := func() {
			w.goOffline()
			p.talk(3)
			time.Sleep(time.Minute)
			w.down.Store(false)
			time.Sleep(45 * time.Second)
		}
		away()
		p.expectWhole()
		isNarrow.Store(true)
		away()
		rig.Equal(t, p.ann.story(), mendedOnce+", disconnected, lost ann, resumed")
		rig.Equal(t, fmt.Sprint(p.ann.numbers("publication"), p.ann.numbers("send")), fmt.Sprint(upTo(3), upTo(6)))
	})
}

func TestAbsenceBeyondTheWindowIsAGap(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.config.ResumeWindow = time.Second
		w.restart(0)
		time.Sleep(time.Second) // a ticket as old as the hub could be from before its start
		p := w.pair(client.Config{})
		w.loseAnswers()
		p.talk(1)
		w.goOffline()
		time.Sleep(10 * time.Minute)
		w.down.Store(false)
		time.Sleep(time.Minute)
		story := strings.Split(p.ann.story(), ", ")
		slices.Sort(story[2 : len(story)-1])
		rig.Equal(t, strings.Join(story, ", "),
			"connected, disconnected, gap address @(ann) window, gap address @(ann/1) window, gap broadcast window, gap topic ann window, connected")

		// The hub has forgotten ann's messages too, and must not take them again.
		rig.Equal(t, fmt.Sprint(p.bob.numbers("tell"), p.bob.numbers("send"), p.ann.failedTells()), "[0] [0] 1")
		inDoubt := 0
		for _, outcome := range p.outcomes {
			if errors.Is(<-outcome, client.ErrUnknownOutcome) {
				inDoubt++
			}
		}
		rig.Equal(t, inDoubt, 3)
		p.talk(1)
		rig.Equal(t, fmt.Sprint(p.ann.numbers("tell"), p.ann.numbers("publication")), "[1] [1]")
	})
}

func TestWithoutResumeEachDropIsAGap(t *testing.T) {
	for _, who := range []string{"client", "hub"} {
		t.Run(who, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				if who == "hub" {
					w.config.ResumeWindow = hub.Off
					w.restart(0)
				}
				ann := w.dial(client.Config{Tokens: tokensOf("ann"), NoResume: who == "client"})
				w.blackHole()
				expectError(t, ann.Send(t.Context(), "@(ann)", "note", nil), client.ErrUnknownOutcome, "stopped answering")
				time.Sleep(time.Second)
				rig.Equal(t, ann.story(), "connected, disconnected, connected, gap not_resumed")
			})
		})
	}
}

func TestHubThatStopsResumingGetsNothingTwice(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ann := w.dial(client.Config{Tokens: tokensOf("ann"), RequestTimeout: time.Minute})
		w.loseAnswers()
		outcome := later(func() error { return ann.Send(t.Context(), "@(ann)", "note", 1) })
		w.config.ResumeWindow = hub.Off
		w.restart(0)
		expectError(t, <-outcome, client.ErrUnknownOutcome, "does not resume")
		rig.Equal(t, ann.story()+ann.data(), "connected, disconnected, connected, gap not_resumed")
	})
}

func TestNextLoginInheritsNoPositionOrTell(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		k, observer := startKeeper(t, client.KeeperConfig{Source: w.tokenService()}), w.observer()
		_ = k.SignIn(w.login("ann"))
		u := w.dial(client.Config{Tokens: k})
		rig.Equal(t, u.Subscribe(t.Context(), "news", u.receive), nil)
		w.goOffline()
		rig.Must(observer.Publish(t.Context(), "news", "story", 1))
		rig.Equal(t, u.Tell(t.Context(), "@(observer)", "note", 2), nil)
		_ = k.SignIn(w.login("bob"))
		w.down.Store(false)
		time.Sleep(time.Minute)
		rig.Equal(t, u.story()+u.data()+observer.data(), "connected, disconnected, connected, gap not_resumed")
		rig.Equal(t, u.failedTells(), 1)
	})
}

func TestSubscriptionMadeWithAskHasAGap(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ann := w.dial(client.Config{Tokens: tokensOf("ann")})
		rig.Must(ann.Ask(t.Context(), protocol.TypeSubscribe, map[string]string{"topic": "news"}))
		w.cut()
		time.Sleep(time.Second)
		rig.Equal(t, ann.story(), "connected, disconnected, connected, gap topic news not_resumed")
	})
}

func TestClientsAreBackSoonAfterARestart(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var users []*user
		for n := range 200 {
			users = append(users, w.dial(client.Config{Tokens: tokensOf(fmt.Sprint("user", n))}))
		}
		before := w.dials.Load()
		w.restart(20 * time.Second)
		expectAtMost(t, "attempts", w.dials.Load()-before, 15*200)
		time.Sleep(3 * time.Second)
		for _, u := range users {
			rig.Equal(t, u.story(), mendedOnce)
		}
	})
}
