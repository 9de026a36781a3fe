package client_test

import (
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestTokenAboveTheMessageLimitIsRefreshed(t *testing.T) {
	t.Parallel()
	h := startHub(t, "--max-message-size=1KiB", "--access-ttl=2s", "--rotation-rate=0")
	alice := join(t, h, "alice", func(a *actor, _ *client.Config) {
		var capabilities []string
		for _, letter := range "abcdefgh" {
			capabilities = append(capabilities, "subscribe:"+strings.Repeat(string(letter), 200))
		}
		pair := h.Login("alice", capabilities...)
		rig.Equal(t, a.keeper.SignIn(client.Credentials{AccessToken: pair.Text("accessToken"), RefreshToken: pair.Text("refreshToken")}), nil)
	})
	alice.await(client.EventRefreshed, 1)
}
