package hub_test

import (
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// The bubble ends only when every goroutine in it has, so none is left.
func TestPairsStreamAcrossRefreshes(t *testing.T) {
	const pairs, rounds, burst = 200, 8, 10
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		var clients []*hubtest.Client
		for i := range 2 * pairs {
			clients = append(clients, w.Connect(fmt.Sprint(i)))
		}
		var streams sync.WaitGroup
		for i, c := range clients {
			streams.Go(func() {
				for n := range rounds * burst {
					if n%burst == 0 {
						time.Sleep(time.Minute)
					}
					if n%burst == i%burst {
						c.Refresh(hubtest.Token(fmt.Sprint(i)), fmt.Sprint(i, "/", n))
					}
					c.Tell(protocol.TypeSend, object{"to": fmt.Sprintf("@(%d)", i^1), "type": "n", "data": n})
				}
			})
		}
		streams.Wait()
		synctest.Wait()
		for _, c := range clients {
			next, refreshes := 0.0, 0
			for range len(c.Inbox) {
				if message := <-c.Inbox; message.Type == protocol.TypeTokenRefreshed {
					refreshes++
				} else {
					rig.Equal[any](t, message.Payload, next)
					next++
				}
			}
			rig.Equal(t, next, rounds*burst)
			rig.Equal(t, refreshes, rounds)
		}
	})
}

func TestNothingFromALostTopicFollowsTheRefresh(t *testing.T) {
	w := hubtest.Start(t, hub.Config{RefreshInterval: hub.Off})
	alice := w.Connect("alice")
	for range 100 {
		alice.Subscribe("secret")
		var publishers sync.WaitGroup
		for range 3 {
			publishers.Go(func() {
				for n, reached := 0, 1; reached > 0 && n < 1000; n++ {
					reached, _ = w.Hubs[0].Publish(t.Context(), "secret", hub.Message{Type: "story"})
				}
			})
		}
		alice.Refresh(hubtest.Token("alice", "send"), nil)
		for message, _ := alice.Next(); message.Type != protocol.TypeUnsubscribed; message, _ = alice.Next() {
			rig.Equal(t, message.Type, "story")
		}
		alice.Expect(protocol.TypeTokenRefreshed)
		publishers.Wait()
		alice.Refresh(hubtest.Token("alice"), nil)
		alice.Expect(protocol.TypeTokenRefreshed)
	}
}

func TestOneNonceWinsARace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		allChecked := make(chan struct{})
		w.Hubs[0].OnNonceClaim(func() { <-allChecked })
		for range 20 {
			w.Connect("alice").Refresh(hubtest.Token("alice"), 12345)
		}
		synctest.Wait()
		close(allChecked)
		synctest.Wait()
		rig.Equal(t, w.Metric("token_refresh_success_count"), 1)
		rig.Equal(t, w.Metric("signalhub_refusals_total", "nonce_replayed"), 19)
	})
}

func revokeActor(w *hubtest.World, actor string) {
	w.Revocations.Add(auth.Revocation{Scope: auth.ByActor, Value: actor, At: time.Now(), Until: time.Now().Add(time.Hour)})
}

func TestRevocationThatRacesARefreshWins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		w.Hubs[0].OnNonceClaim(func() {
			w.Revocations.Add(auth.Revocation{Scope: auth.ByTokenID, Value: "new", At: time.Now(), Until: time.Now().Add(time.Hour)})
		})
		alice := w.Connect("alice")
		alice.Refresh(hubtest.Sign(hubtest.Claims("alice", time.Hour, object{"jti": "new"}), hubtest.Secret), "nonce")
		alice.ExpectClose(4003, "revoked")
	})
}

func TestRevocationThatRacesAConnectWins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		for i := range 300 {
			c, actor := w.Open(), fmt.Sprint(i)
			go c.Present(hubtest.Token(actor))
			go func() {
				for range i { // lands at another point of the connect each time
					hubtest.Token(actor)
				}
				revokeActor(w, actor)
			}()
			synctest.Wait()
			rig.Equal(t, w.Metric("signalhub_connections"), 0)
		}
	})
}

func TestPanicCostsOneSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		w.Hubs[0].OnNonceClaim(func() { panic("a bug") })
		alice, bob := w.Connect("alice"), w.Connect("bob")
		alice.Refresh(hubtest.Token("alice"), "nonce")
		alice.ExpectClose(1013, "unavailable")
		bob.Subscribe("still here")
	})
}
