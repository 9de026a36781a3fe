package client_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestOfflineQueueIsBoundedAndOrdered(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ctx, ann, observer := t.Context(), w.dial(client.Config{Tokens: tokensOf("ann"), MaxQueue: 3}), w.observer()
		w.goOffline()
		synctest.Wait()
		rig.Equal(t, ann.Tell(ctx, "@(observer)", "n", 1), nil)
		outcome := later(func() error { return ann.Send(ctx, "@(observer)", "n", 2) })
		rig.Equal(t, ann.Tell(ctx, "@(observer)", "n", 3), nil)
		expectError(t, ann.Tell(ctx, "@(observer)", "n", 4), client.ErrNotSent, "MaxQueue")
		expectError(t, ann.Send(ctx, "@(observer)", "n", 5), client.ErrNotSent, "MaxQueue")
		w.down.Store(false)
		rig.Equal(t, <-outcome, nil)
		rig.Equal(t, observer.data(), "1 2 3")
	})
}

func TestBacklogOverTheRateLimitKeepsItsOrder(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const backlog = 3000
		ann, observer := w.dial(client.Config{Tokens: tokensOf("ann"), MaxQueue: backlog}), w.observer()
		w.goOffline()
		synctest.Wait()
		for n := range backlog {
			rig.Equal(t, ann.Tell(t.Context(), "@(observer)", "n", n), nil)
		}
		w.down.Store(false)
		time.Sleep(time.Minute)
		rig.Equal(t, fmt.Sprint(observer.numbers("n")) == fmt.Sprint(upTo(backlog)), true)
		rig.Equal(t, ann.story(), mendedOnce)
	})
}

func TestUnconfirmedTellsHoldTheCallerBack(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ann, observer := w.dial(client.Config{Tokens: tokensOf("ann"), MaxQueue: 2}), w.observer()
		for n := range 20 {
			rig.Equal(t, ann.Tell(t.Context(), "@(observer)", "n", n), nil)
		}
		time.Sleep(time.Second)
		w.loseAnswers()
		rig.Equal(t, ann.Tell(t.Context(), "@(observer)", "n", 20), nil)
		rig.Equal(t, ann.Tell(t.Context(), "@(observer)", "n", 21), nil)
		outcome := later(func() error { return ann.Tell(t.Context(), "@(observer)", "n", 22) })
		rig.Equal(t, len(outcome), 0)
		time.Sleep(10 * time.Second)
		rig.Equal(t, <-outcome, nil)
		rig.Equal(t, fmt.Sprint(observer.numbers("n")), fmt.Sprint(upTo(23)))
	})
}

func TestCloseAccountsForTells(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*network)
		want  error
		data  string
	}{
		"sound":        {func(*network) {}, nil, "1"},
		"cut":          {(*network).cut, nil, "1"},
		"offline":      {(*network).goOffline, client.ErrNotSent, ""},
		"lost answers": {(*network).loseAnswers, client.ErrUnknownOutcome, "1"},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				ann, observer := w.dial(client.Config{Tokens: tokensOf("ann")}), w.observer()
				c.spoil(w.network)
				synctest.Wait()
				rig.Equal(t, ann.Tell(t.Context(), "@(observer)", "n", 1), nil)
				if c.want == nil {
					rig.Equal(t, ann.Close(), nil)
					rig.Equal(t, ann.failedTells(), 0)
				} else {
					expectError(t, ann.Close(), c.want, "tells")
					rig.Equal(t, ann.failedTells(), 1)
				}
				rig.Equal(t, observer.data(), c.data)
			})
		})
	}
}

// answerer is an observer that replies to each question with its data.
func (w *world) answerer() (u *user) {
	u = w.dial(client.Config{Tokens: tokensOf("observer"), HTTPClient: w.newNetwork(w.service).httpClient(), OnMessage: func(m client.Message) {
		if m.Type == "question" {
			_ = u.Reply(context.Background(), m, "answer", m.Data)
		}
	}})
	return u
}

func TestReplyComesOnALaterLink(t *testing.T) {
	for name, spoil := range map[string]func(*network){"lost requests": (*network).loseRequests, "lost answers": (*network).loseAnswers} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				ann, observer := w.dial(client.Config{Tokens: tokensOf("ann")}), w.answerer()
				spoil(w.network)
				rig.Equal(t, string(rig.Must(ann.Request(t.Context(), "@(observer)", "question", 7)).Data), "7")
				w.cut()
				time.Sleep(time.Minute)
				rig.Equal(t, observer.data()+"|"+ann.data(), "7|")
			})
		})
	}
}

func TestPostsAreNumberedButARequestCannotBeGuessed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ctx, ann, observer := t.Context(), w.dial(client.Config{Tokens: tokensOf("ann")}), w.answerer()
		rig.Equal(t, ann.Tell(ctx, "@(observer)", "note", nil), nil)
		rig.Must(ann.Request(ctx, "@(observer)", "question", nil))
		rig.Equal(t, ann.Subscribe(ctx, "news", nil), nil)
		rig.Equal(t, ann.Send(ctx, "@(observer)", "note", nil), nil)
		got := observer.received()
		series, _, _ := strings.Cut(got[0].ID, ".")
		rig.Equal(t, got[0].ID+" "+got[2].ID, series+".1 "+series+".2")
		rig.Equal(t, strings.Contains(got[1].ID, series), false)
	})
}

func TestOverflowingInboxIsMended(t *testing.T) {
	for name, handle := range map[string]func(ann *user, m client.Message) error{
		"slow handler": func(*user, client.Message) error { //nolint:unparam // the table sets its type
			time.Sleep(100 * time.Millisecond)
			return nil
		},
		"handler that waits for a reply": func(ann *user, m client.Message) error {
			time.Sleep(10 * time.Millisecond)
			return errorOf(ann.Request(context.Background(), "@(observer)", "question", m.Data))
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				var ann *user
				ann = w.dial(client.Config{Tokens: tokensOf("ann"), InboxSize: 4000, RequestTimeout: time.Minute, OnMessage: func(m client.Message) {
					if err := handle(ann, m); err != nil {
						t.Error(err)
					}
				}})
				observer := w.answerer()
				for n := range 60 {
					rig.Equal(t, observer.Send(t.Context(), "@(ann)", "n", n), nil)
				}
				time.Sleep(100 * time.Second)
				rig.Equal(t, fmt.Sprint(ann.numbers("n"), len(ann.received())), fmt.Sprint(upTo(60), 60))
				rig.Equal(t, ann.count(client.EventDisconnected) > 0, true)
				rig.Equal(t, ann.count(client.EventGap), 0)
			})
		})
	}
}

func TestSleepCountsInTheAgeOfAResentMessage(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		ann, observer := w.dial(client.Config{Tokens: tokensOf("ann")}), w.observer()
		w.loseRequests()
		outcome := later(func() error { return ann.Send(t.Context(), "@(observer)", "n", 1) })
		client.SkewWallClock(t, time.Hour)
		w.cut()
		err := <-outcome
		expectError(t, err, client.ErrUnknownOutcome, "")
		rig.Equal(t, string(code(err))+observer.data(), "uncertain")
	})
}

func TestNextActorInheritsNoPositionOrTell(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		name, observer := "ann", w.observer()
		u := w.dial(client.Config{Tokens: client.TokenFunc(func(context.Context, string) (string, error) {
			defer func() { name = "bob" }()
			return provided(name, 0, time.Hour), nil
		})})
		rig.Equal(t, u.Subscribe(t.Context(), "news", u.receive), nil)
		w.blackHole()
		rig.Must(observer.Publish(t.Context(), "news", "story", 1))
		rig.Equal(t, u.Tell(t.Context(), "@(observer)", "note", 2), nil)
		time.Sleep(time.Minute)
		w.loseAnswers()
		rig.Equal(t, u.Send(t.Context(), "@(observer)", "note", 3), nil)
		rig.Equal(t, u.story(), "connected, disconnected, connected, gap not_resumed, disconnected, resumed")
		rig.Equal(t, fmt.Sprint(u.data(), "|", observer.data(), "|", u.failedTells()), "|3|1")
	})
}

func TestRequestsAmongTellsAreAllResent(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const rounds = 200
		ctx, ann, observer := t.Context(), w.dial(client.Config{Tokens: tokensOf("ann"), RequestTimeout: time.Minute}), w.answerer()
		var outcomes []<-chan error
		w.loseAnswers()
		for n := range rounds {
			if n == rounds/2 {
				w.loseRequests()
			}
			rig.Equal(t, ann.Tell(ctx, "@(observer)", "n", n), nil)
			outcomes = append(outcomes, later(func() error { return errorOf(ann.Request(ctx, "@(observer)", "question", n)) }))
		}
		w.cut()
		for _, outcome := range outcomes {
			rig.Equal(t, <-outcome, nil)
		}
		time.Sleep(time.Second)
		rig.Equal(t, fmt.Sprint(observer.numbers("n"), observer.numbers("question")), fmt.Sprint(upTo(rounds), upTo(rounds)))
		rig.Equal(t, ann.failedTells(), 0)
	})
}
