package transport

import (
	"fmt"
	"strings"
	"testing"

	"github.com/signalhub-go/signalhub/hub/internal/routing"
	"github.com/signalhub-go/signalhub/hub/internal/stream"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// loopback is a Cluster of one node, as someone else might write it.
type loopback struct {
	Cluster
	node *Clustered
}

func (loopback) Sharded() bool { return false }

func (l loopback) Forward(channel string, data []byte, done func(delivered, failed int, err error)) {
	delivered, failed := l.node.Deliver(channel, data)
	done(delivered, failed, nil)
}

type recorder struct {
	Node
	said []string
}

func (r *recorder) Window() *Window { return nil }

func (r *recorder) Account() stream.Digest { return stream.Digest{} }

func (r *recorder) IsCutOff() bool { return false }

func (r *recorder) Deliver(p routing.Parcel) routing.Outcome {
	r.said = append(r.said, fmt.Sprint(p.Channel, " ", p.Label, " ", string(p.Head)))
	return routing.Outcome{Delivered: 2, Failed: 1}
}

func (r *recorder) Posted(_ routing.Channel, receipt Receipt, outcome routing.Outcome, err error) {
	r.said = append(r.said, fmt.Sprint(string(receipt.RequestID), outcome.Delivered, outcome.Failed, err))
}

func TestBothTransportsDeliverAlike(t *testing.T) {
	alone, joined := new(recorder), new(recorder)
	clustered := &Clustered{Node: joined}
	clustered.Cluster = loopback{node: clustered}
	for r, transport := range map[*recorder]Transport{alone: &Local{Node: alone}, joined: clustered} {
		transport.Post(routing.Parcel{Channel: routing.Topic("news"), Head: []byte("a")}, r, Receipt{RequestID: []byte("x")})
		transport.Post(routing.Parcel{Channel: routing.Broadcasts, Label: "gpu", Head: []byte("b")}, r, Receipt{RequestID: []byte("y")})
		rig.Equal(t, strings.Join(r.said, "|"), "topic:news  a|x2 1 <nil>|all gpu b|y2 1 <nil>")
	}
}
