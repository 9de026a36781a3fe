package hub

import (
	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/directory"
	"github.com/signalhub-go/signalhub/hub/internal/nonces"
	"github.com/signalhub-go/signalhub/hub/internal/routing"
	"github.com/signalhub-go/signalhub/hub/internal/transport"
	"github.com/signalhub-go/signalhub/protocol"
)

// wire gives h the parts of a single node or of a cluster. Nothing else in this
// package knows which it has.
func (h *Hub) wire() {
	cluster, cache := h.config.Cluster, nonces.NewCache(h.config.MaxNonces)
	if cluster == nil {
		h.transport = &transport.Local{Node: node{h}}
		h.router = routing.New(h.transport)
		h.directory = directory.New(&directory.Local{Displace: node{h}.Displace}, h.config.MaxActorStorage)
		h.nonces = cache
		h.revocationsAreStale = func() bool { return false } // no other node can have revoked anything
		return
	}
	clustered := &transport.Clustered{Cluster: cluster, Node: node{h}}
	h.transport = clustered
	h.router = routing.New(h.transport)
	h.directory = directory.New(directory.Shared{Cluster: cluster}, h.config.MaxActorStorage)
	h.nonces = nonces.Shared{Local: cache, Cluster: cluster}
	h.revocationsAreStale = h.config.Revocations.Stale.Load
	cluster.Start(clustered, routing.Broadcasts.String())
}

// node is the hub as a transport.Node, which keeps those methods out of its API.
type node struct{ *Hub }

func (n node) Deliver(p routing.Parcel) routing.Outcome {
	outcome := n.router.Deliver(p)
	n.metrics.delivered.Add(float64(outcome.Delivered))
	if p.Action != auth.Send && outcome.Failed > 0 {
		n.metrics.dropped.sessionClosed.Add(float64(outcome.Failed))
	}
	n.peers.KeepBudget(&n.budget)
	return outcome
}

func (n node) Interrupted(channel routing.Channel) { n.router.Interrupted(channel) }

func (n node) Displace(sessionID string) {
	if p, ok := n.peers.Find(sessionID); ok {
		p.Close(protocol.ReasonDuplicateConnection)
	}
}

func (n node) Answer(q transport.Question) int {
	if q.Socket == "" {
		n.config.Revocations.Add(q.Revocations...)
		return n.peers.TakeClosed(q.Revocations)
	}
	if _, found := n.peers.Find(q.Socket); found {
		return 1
	}
	return 0
}
