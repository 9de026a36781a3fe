package client_test

import (
	"testing"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestStandardJSON(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		const want = `{"List":null,"Pair":[0,0]}`
		ann := w.dial(client.Config{Tokens: tokensOf("ann"), StandardJSON: true})
		rig.Equal(t, ann.Register(t.Context(), client.Registration{}), nil)
		rig.Equal(t, ann.Send(t.Context(), "@(ann)", "note", familiar{}, client.Metadata("m", familiar{})), nil)
		rig.Equal(t, ann.Send(t.Context(), "@(ann)", "note", protocol.Value(`"<"`)), nil)
		rig.Equal(t, ann.data(), want+` "<"`)
		rig.Equal(t, string(ann.received()[0].Metadata.Get("m")), want)
	})
}
