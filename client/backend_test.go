package client_test

import (
	"context"
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestBackendsReplyGoesOnlyToARequest(t *testing.T) {
	for _, name := range []string{"ann", "job"} { // the second gets replies as mail
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				replied := make(chan error, 2)
				w.config.Routes = []hub.Route{{Pattern: "backend/*", Handler: func(ctx context.Context, d *hub.Delivery) {
					replied <- d.Reply(ctx, hub.Message{Type: "reply", Data: protocol.Value("42")})
				}}}
				w.store()
				u, ctx := w.dial(client.Config{Tokens: tokensOf(name)}), t.Context()
				rig.Equal(t, string(rig.Must(u.Request(ctx, "@(backend/sum)", "question", nil)).Data), "42")
				rig.Equal(t, u.Send(ctx, "@(backend/sum)", "note", nil), nil)
				rig.Equal(t, [2]error{<-replied, <-replied}, [2]error{})
				rig.Equal(t, w.depth(), "0")
				w.cut()
				time.Sleep(time.Second)
				rig.Equal(t, u.story(), mendedOnce)

				// An actor's reply that comes too late is still shown.
				rig.Equal(t, w.observer().Send(ctx, protocol.AddressOf(name), "reply", 7, client.Correlated("gone")), nil)
				time.Sleep(time.Second)
				rig.Equal(t, u.data(), "7")
			})
		})
	}
}
