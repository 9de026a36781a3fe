//go:build !race

// The race detector makes pools forget, so these are run once more without it.

package hub

import (
	"testing"

	"github.com/signalhub-go/signalhub/protocol"
)

func TestAllocations(t *testing.T) {
	message := clientFrame(protocol.TypeSend, `"payload":{"to":"@(bob)","type":"n","data":%s},"metadata":{"a":1}`, benchData)[8:]
	var envelope protocol.Envelope
	const subscribers = 20
	for name, c := range map[string]struct {
		step  func()
		limit float64
	}{
		"decode": {func() { _ = envelope.Decode(message, 256) }, 0},
		// The name, the encoded message, and the goroutine that waits for the next.
		"send":    {newBench(t).sending(), 3},
		"fan-out": {newBench(t).publishing(subscribers), 3},
	} {
		if got := testing.AllocsPerRun(500, c.step); got > c.limit {
			t.Errorf("%s makes %v allocations, and may make %v", name, got, c.limit)
		}
	}
}
