package hub

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/signalhub-go/signalhub/auth"
)

const (
	// maxQuestionSize bounds the revocations that are counted for one request. The
	// ledger has room for them and for as many that nobody asks about.
	maxQuestionSize = 10_000
	maxLedgerSize   = 2 * maxQuestionSize
	// questionTimeout is how long other nodes have to answer.
	questionTimeout = 2 * time.Second
)

// enforcer closes revoked sockets, and says how many.
//
// A revocation is stored first. It then reaches a node in two ways, in either
// order: the node reads it from the store, and the node that made it asks all
// what it has closed. So a close is noted in a ledger, under the revocation that
// caused it. A node that is asked puts the revocations in force, enforces the
// list, and takes their entries out of the ledger: each socket counts once.
type enforcer struct {
	hub *Hub

	mu     sync.Mutex // held through a whole pass over the peers, before their locks
	ledger *simplelru.LRU[cause, int]
}

// cause identifies a revocation, as exactly as a store keeps it.
type cause struct {
	scope auth.Scope
	value string
	at    int64 // epoch ms
}

func causeOf(r auth.Revocation) cause { return cause{r.Scope, r.Value, r.At.UnixMilli()} }

func (e *enforcer) init(h *Hub) {
	e.hub = h
	e.ledger, _ = simplelru.NewLRU[cause, int](maxLedgerSize, nil) // fails only below 1
}

// Enforce implements auth.Enforcer. Connect and refresh check the list again after
// they have stored their lease, so whichever side comes second sees the other.
func (e *enforcer) Enforce() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for p := range e.hub.eachPeer {
		if p.Lease() == nil || p.Closing() || p.enforceRevocations() {
			continue
		}
		if revocation, ok := e.hub.config.Revocations.Cause(p.Lease().Current()); ok {
			closed, _ := e.ledger.Get(causeOf(revocation))
			e.ledger.Add(causeOf(revocation), closed+1)
		}
	}
}

// Closed implements auth.Enforcer.
func (e *enforcer) Closed(ctx context.Context, revocations []auth.Revocation) (sockets int, exact bool) {
	asked := revocations[:min(len(revocations), maxQuestionSize)]
	here := e.takeClosed(asked)
	elsewhere, exact := e.askNodes(ctx, question{Revocations: asked})
	return here + elsewhere, exact && len(asked) == len(revocations)
}

func (e *enforcer) takeClosed(revocations []auth.Revocation) (sockets int) {
	e.Enforce() // whoever added them first may not have got this far
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, revocation := range revocations {
		closed, _ := e.ledger.Peek(causeOf(revocation))
		e.ledger.Remove(causeOf(revocation))
		sockets += closed
	}
	return sockets
}

// FindSocket implements auth.Enforcer.
func (e *enforcer) FindSocket(ctx context.Context, id string) (grant *auth.Grant, found bool) {
	p, found := e.hub.peers.Get(&peer{id: id})
	if !found {
		holders, _ := e.askNodes(ctx, question{Socket: id})
		return nil, holders > 0
	}
	if lease := p.Lease(); lease != nil {
		grant = lease.Current()
	}
	return grant, true
}

// question is what one node asks all, on the broadcast channel. Each that
// understands it counts 1 as delivered, and gives its answer as failed.
type question struct {
	Socket      string            `json:"socket,omitempty"`      // is it here?
	Revocations []auth.Revocation `json:"revocations,omitempty"` // how many have they closed?
}

// questionMark overflows the varint that a broadcast starts with, so a node that
// knows no questions drops one and counts nothing.
var questionMark = bytes.Repeat([]byte{0xff}, 11)

func unwireQuestion(channel string, data []byte) (question, bool) {
	text, marked := bytes.CutPrefix(data, questionMark)
	if channel != broadcastChannel || !marked {
		return question{}, false
	}
	var q question
	err := json.Unmarshal(text, &q)
	return q, err == nil
}

func (e *enforcer) answer(q question) int {
	if q.Socket == "" {
		e.hub.config.Revocations.Add(q.Revocations...)
		return e.takeClosed(q.Revocations)
	}
	if _, found := e.hub.peers.Get(&peer{id: q.Socket}); found {
		return 1
	}
	return 0
}

// listenerCounter is a Cluster that knows how many nodes should answer.
type listenerCounter interface {
	Listeners(channel string) (int, error)
}

// askNodes returns the sum of the nodes' answers, and whether all have answered.
func (e *enforcer) askNodes(ctx context.Context, q question) (sum int, complete bool) {
	cluster := e.hub.config.Cluster
	if cluster == nil {
		return 0, true
	}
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
		nodes := countNodes(cluster)
		cluster.Forward(broadcastChannel, append(bytes.Clone(questionMark), text...), func(answered, sum int, err error) {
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
	nodes, err := counter.Listeners(broadcastChannel)
	if err != nil {
		return 0
	}
	return nodes
}
