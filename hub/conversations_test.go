package hub_test

import (
	"testing"
	"testing/synctest"

	"go.uber.org/goleak"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConversations(t *testing.T) {
	stage := hubtest.Stage{
		Start:    func(t testing.TB, config hub.Config) *hubtest.World { return hubtest.Start(t, config) },
		Settle:   func(*hubtest.World, []*hubtest.Client) { synctest.Wait() },
		FakeTime: true,
	}
	for _, conversation := range hubtest.Conversations(t) {
		for wire, isCompact := range map[string]bool{"envelope": false, "compact": true} {
			stage.IsCompact = isCompact
			t.Run(conversation.Name+"/"+wire, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) { conversation.Play(t, stage) })
			})
		}
	}
}
