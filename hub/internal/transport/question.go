package transport

import (
	"bytes"
	"context"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/routing"
)

// questionTimeout is how long other nodes have to answer.
const questionTimeout = 2 * time.Second

// Question is what one node asks all, on the broadcast channel. Each that
// understands it counts 1 as delivered, and gives its answer as failed.
type Question struct {
	Socket      string            `json:"socket,omitempty"`      // is it here?
	Revocations []auth.Revocation `json:"revocations,omitempty"` // how many have they closed?
}

// questionMark overflows the varint that a broadcast starts with, so a node that
// knows no questions drops one and counts nothing.
var questionMark = bytes.Repeat([]byte{0xff}, 11)

func unpackQuestion(channel routing.Channel, data []byte) (Question, bool) {
	text, marked := bytes.CutPrefix(data, questionMark)
	if channel != routing.Broadcasts || !marked {
		return Question{}, false
	}
	var q Question
	err := json.Unmarshal(text, &q)
	return q, err == nil
}

// listenerCounter is a Cluster that knows how many nodes should answer.
type listenerCounter interface {
	Listeners(channel string) (int, error)
}

// Ask implements Transport.
func (t *Clustered) Ask(ctx context.Context, q Question) (sum int, complete bool) {
	text, err := json.Marshal(q)
	if err != nil {
		return 0, false
	}
	type outcome struct {
		sum      int
		complete bool
	}
	done := make(chan outcome, 1)
	go func() { // the cluster's methods take no context, but return within seconds
		nodes := countNodes(t.Cluster)
		t.Cluster.Forward(routing.Broadcasts.String(), append(bytes.Clone(questionMark), text...), func(answered, sum int, err error) {
			done <- outcome{sum, err == nil && nodes > 0 && answered >= nodes}
		})
	}()
	ctx, cancel := context.WithTimeout(ctx, questionTimeout)
	defer cancel()
	select {
	case o := <-done:
		return o.sum, o.complete
	case <-ctx.Done():
		return 0, false
	}
}

// countNodes returns 0 if their number is not known.
func countNodes(cluster Cluster) int {
	counter, ok := cluster.(listenerCounter)
	if !ok {
		return 0
	}
	nodes, err := counter.Listeners(routing.Broadcasts.String())
	if err != nil {
		return 0
	}
	return nodes
}
