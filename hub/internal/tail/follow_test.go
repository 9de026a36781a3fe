package tail

import (
	"fmt"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/hub/internal/fleet"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestATailNeverLooksCompleteWhenItIsNot(t *testing.T) {
	west := fleet.Node{ID: "w", Name: "west"}
	w := &watch{tap: new(tap), sources: map[fleet.Node]*source{}}
	told := func() string {
		var events []string
		for _, l := range w.tap.take() {
			if l.Event != "" {
				events = append(events, fmt.Sprint(l.Event, ":", l.weight()))
			}
		}
		return strings.Join(events, " ")
	}
	w.hear(west, protocol.Value(`{"relay":"a","lines":[{"event":"send"}]}`))
	w.hear(west, protocol.Value(`{"relay":"a","before":4}`))
	rig.Equal(t, told(), "tailing:1 send:1 lost:3")

	w.tap.add(make([]Line, maxWaiting+2)...)
	w.review([]fleet.Node{west}, nil)
	w.review([]fleet.Node{west}, nil)
	rig.Equal(t, told(), "silent:1 lost:2")

	w.review(nil, nil)
	w.hear(west, protocol.Value(`{"relay":"b"}`))
	rig.Equal(t, told(), "tailing:1 lost:1")
}
