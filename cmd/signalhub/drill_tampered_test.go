package main

import (
	"context"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/ledger"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// tampering returns the messages that pass in place of one, in either direction.
type tampering func(message string) []string

// startTamperer returns the address of a WebSocket proxy that makes a sound hub look broken.
func startTamperer(t *testing.T, node *rig.Hub, tamper tampering) string {
	var oneAtATime sync.Mutex
	relay := func(ctx context.Context, to, from *websocket.Conn) {
		defer to.CloseNow()
		for {
			_, message, err := from.Read(ctx)
			if err != nil {
				return
			}
			var passing []string
			oneAtATime.Lock()
			for _, one := range oneToAFrame(message) {
				passing = append(passing, tamper(one)...)
			}
			oneAtATime.Unlock()
			for _, message := range passing {
				_ = to.Write(ctx, websocket.MessageText, []byte(message))
			}
		}
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		far, _, err := websocket.Dial(r.Context(), node.SocketURL, nil) //nolint:bodyclose // Dial does
		if err != nil {
			return
		}
		defer far.CloseNow()
		near, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		go relay(r.Context(), far, near)
		relay(r.Context(), near, far)
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func oneToAFrame(frame []byte) (frames []string) {
	messages, err := protocol.Split(frame, len(frame))
	if err != nil {
		return []string{string(frame)}
	}
	for _, message := range messages {
		frames = append(frames, "["+string(message)+"]")
	}
	return frames
}

func isDelivery(message string) bool {
	return strings.Contains(message, `"position"`) && strings.Contains(message, ordinaryType)
}

func droppingADelivery() tampering {
	dropped := false
	return func(message string) []string {
		if isDelivery(message) && !dropped {
			dropped = true
			return nil
		}
		return []string{message}
	}
}

func swappingDeliveries() tampering {
	var held []string
	return func(message string) []string {
		if !isDelivery(message) {
			return []string{message}
		}
		held = append([]string{message}, held...)
		if len(held) < 2 {
			return nil
		}
		return held
	}
}

var resentAfterMember = regexp.MustCompile(`"resentAfter":\d+`)

func renamingRepeats(message string) []string {
	if resentAfterMember.MatchString(message) {
		message = resentAfterMember.ReplaceAllString(message, `"resentAfter":0`)
		return []string{strings.Replace(message, `"id":"`, `"id":"renamed-`, 1)}
	}
	return []string{strings.ReplaceAll(message, "renamed-", "")}
}

// One member loses the answer to a send, and misses two messages before it is back.
func TestLedgerCatchesABrokenHub(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		name   string
		tamper tampering
		want   []ledger.Breach
	}{
		{"nothing", func(message string) []string { return []string{message} }, nil},
		{"replay", droppingADelivery(), []ledger.Breach{ledger.Lost}},
		{"the repeat check", renamingRepeats, []ledger.Breach{ledger.Doubled}},
		{"the order", swappingDeliveries(), []ledger.Breach{ledger.OutOfOrder}},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			node := rig.StartHub(t, drillFlags...)
			var answerLost atomic.Bool
			tamperer := startTamperer(t, node, func(message string) []string {
				if strings.Contains(message, "hub:delivery_ack") && !answerLost.Swap(true) {
					return nil
				}
				return test.tamper(message)
			})
			d := newDrillThrough(t, 2, []*rig.Hub{node}, node.Address, tamperer)
			steady, shaky := d.at(0), d.at(1)
			d.work.Go(func() { shaky.post(steady.inbox, ordinaryType) })
			rig.Eventually(t, "the answer is lost", answerLost.Load)
			letBack := d.sendAway()
			steady.post(shaky.inbox, ordinaryType)
			steady.post(shaky.inbox, ordinaryType)
			letBack()
			d.closeStreams()

			findings := d.ledger.Record().Judge()
			t.Log(findings)
			rig.Equal(t, len(findings), len(test.want))
			for i, want := range test.want {
				rig.Equal(t, findings[i].Breach, want)
			}
		})
	}
}
