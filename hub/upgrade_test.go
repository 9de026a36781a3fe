package hub_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestSubprotocols(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, token := hubtest.Start(t, hub.Config{}), hubtest.Token("alice")
		for offers, want := range map[string]string{
			"json": "json", "JSON": "JSON", "v1.json": "v1.json", "signal-hub.v1 json": "signal-hub.v1", "mqtt json": "json",
			token + " json": "json", "bearer " + token: "", "json." + token: "", "wamp.2.json graphql-ws": "",
		} {
			c := w.OpenWith(websocket.DialOptions{Subprotocols: strings.Fields(offers)})
			rig.Equal(t, c.Socket.Subprotocol(), want)
			c.Present(token)
			c.Expect(protocol.TypeConnected)
		}
		rig.Equal(t, w.Logs.FilterMessage("subprotocol").Len(), 3)
		rig.Equal(t, strings.Contains(fmt.Sprint(w.Logs.All()), token), false)
	})
}

var loopbackProxy = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}

func TestRemoteIsTheClientBehindATrustedProxy(t *testing.T) {
	for want, proxies := range map[string][]netip.Prefix{"203.0.113.9": loopbackProxy, "127.0.0.1:1": nil} {
		synctest.Test(t, func(t *testing.T) {
			w := hubtest.Start(t, hub.Config{TrustedProxies: proxies, AllowedOrigins: []string{"https://app.test"}})
			header := http.Header{"X-Forwarded-For": {"198.51.100.1, 203.0.113.9"}}
			alice := w.OpenWith(websocket.DialOptions{HTTPHeader: header})
			alice.Present(hubtest.Token("alice"))
			alice.Expect(protocol.TypeConnected)
			alice.Refresh("no token", nil)
			alice.Expect(protocol.TypeUnauthorized)
			header.Set("Origin", "https://other.test")
			rig.Equal(t, statusOfUpgrade(w.Hubs[0], "127.0.0.1:1", header), http.StatusForbidden)

			synctest.Wait()
			for _, event := range []string{"connect", "token_refresh", "upgrade"} {
				rig.Equal(t, fmt.Sprint(event, " ", w.Logs.FilterMessage(event).All()[0].ContextMap()["remote"]), event+" "+want)
			}
			rig.Equal(t, w.Hubs[0].Connections(hub.ConnectionQuery{Search: want}).Connections[0].Remote, want)
		})
	}
}

// statusOfUpgrade is 426 for a client that the hub would take, as it asks for no socket.
func statusOfUpgrade(h *hub.Hub, peer string, header http.Header) int {
	request, response := httptest.NewRequest(http.MethodGet, "/ws", nil), httptest.NewRecorder()
	request.RemoteAddr = peer
	request.Header = header
	h.ServeHTTP(response, request)
	return response.Code
}

func TestNoAuthRefusesWhoIsRemote(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{NoAuth: true, TrustedProxies: append(loopbackProxy, netip.MustParsePrefix("10.0.0.0/8"))})
		for _, c := range []struct {
			peer, forwardedFor string
			want               int
		}{
			{"127.0.0.1:1", "", 426},
			{"127.0.0.1:1", "::1", 426},
			{"127.0.0.1:1", "203.0.113.9", 403},
			{"127.0.0.1:1", "127.0.0.1, 203.0.113.9", 403},
			{"10.0.0.1:1", "127.0.0.1", 403},
		} {
			got := statusOfUpgrade(w.Hubs[0], c.peer, http.Header{"X-Forwarded-For": {c.forwardedFor}})
			rig.Equal(t, fmt.Sprint(c.peer, c.forwardedFor, got), fmt.Sprint(c.peer, c.forwardedFor, c.want))
		}
	})
}
