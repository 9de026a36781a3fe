package routing

import (
	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// Deliver puts p in the outboxes of those who listen to its channel. It does not block.
func (r *Router) Deliver(p Parcel) Outcome {
	g := r.find(p.Channel)
	if g == nil {
		return Outcome{}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	switch p.Action {
	case auth.Send:
		return g.deliverSend(p.Head)
	case auth.Publish:
		return g.deliverPublication(p.Head)
	}
	return g.deliverBroadcast(&p)
}

// deliverSend reaches all sessions at an address or, if one has no room, none: a
// sender that is refused can retry without doubling anything.
func (g *group) deliverSend(head []byte) (o Outcome) {
	for i, m := range g.members {
		if !m.listener.Reserve(m.frame(head)) {
			for _, m := range g.members[:i] {
				m.listener.Cancel(m.frame(head))
			}
			return Outcome{Failed: 1}
		}
	}
	for _, m := range g.members {
		if m.listener.Commit(m.frame(m.listener.withOwnIDs(head))) {
			o.Delivered++
		}
	}
	return o
}

func (g *group) deliverPublication(head []byte) (o Outcome) {
	for _, m := range g.members {
		o.count(m.listener.Push(m.frame(head)))
	}
	return o
}

func (g *group) deliverBroadcast(p *Parcel) (o Outcome) {
	var tails []string
	for _, m := range g.members {
		tails = m.listener.audience(tails[:0], p)
		for _, tail := range tails {
			o.count(m.listener.Push(protocol.Frame{Head: p.Head, Tail: tail}))
		}
	}
	return o
}

func (o *Outcome) count(delivered bool) {
	if delivered {
		o.Delivered++
	} else {
		o.Failed++
	}
}

// Interrupted tells those who listen to channel that they may have missed
// something. For the broadcasts, that is every session.
func (r *Router) Interrupted(channel Channel) {
	g := r.find(channel)
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, m := range g.members {
		m.listener.Notify(protocol.Notice{Type: protocol.TypeGap, To: m.address, Payload: map[string]string{"reason": "cluster_interrupted"}})
	}
}
