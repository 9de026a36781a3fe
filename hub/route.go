package hub

import (
	"cmp"
	"slices"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// parcel is an admitted message, encoded once for all of its recipients.
type parcel struct {
	action auth.Action // Send, Publish or Broadcast
	// name is the address, the topic, or the label that a broadcast is limited to.
	name   string
	except protocol.Address // left out of a broadcast
	head   []byte
}

// tally counts the outboxes that took a parcel and those that had no room.
type tally struct{ delivered, failed int }

func (h *Hub) deliver(p parcel) (t tally) {
	switch p.action {
	case auth.Send:
		if entry := h.addresses.find(p.name); entry != nil {
			t = entry.offer(p.head)
		}
	case auth.Publish:
		if entry := h.topics.find(p.name); entry != nil {
			t = entry.push(p.head)
		}
	default:
		for recipient := range h.eachPeer {
			recipient.receiveBroadcast(p, &t)
		}
	}
	h.metrics.delivered.Add(float64(t.delivered))
	if p.action != auth.Send && t.failed > 0 {
		h.metrics.dropped.sessionClosed.Add(float64(t.failed))
	}
	return t
}

// offer gives a send to all sessions at an address or, if one has no room, to
// none: a sender that is refused can retry without doubling anything.
func (g *group) offer(head []byte) (t tally) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	for i, m := range g.members {
		if !m.peer.Reserve(m.frame(head)) {
			for _, m := range g.members[:i] {
				m.peer.Cancel(m.frame(head))
			}
			return tally{failed: 1}
		}
	}
	for _, m := range g.members {
		if m.peer.Commit(m.frame(m.peer.withOwnIDs(head))) {
			t.delivered++
		}
	}
	return t
}

func (g *group) push(head []byte) (t tally) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	for _, m := range g.members {
		t.push(m, head)
	}
	return t
}

func (t *tally) push(m *member, head []byte) {
	if m.peer.Push(m.frame(head)) {
		t.delivered++
	} else {
		t.failed++
	}
}

func (p *peer) receiveBroadcast(broadcast parcel, t *tally) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.own.address == "" || p.Closing() {
		return
	}
	if len(p.registrations) == 0 && broadcast.name == "" && p.own.address != broadcast.except {
		t.push(&p.own, broadcast.head)
	}
	for _, r := range p.registrations {
		if r.address != broadcast.except && r.listing.HasLabel(broadcast.name) {
			t.push(&r.member, broadcast.head)
		}
	}
}

// keepBudget closes the fullest outboxes when together they hold too much. It
// runs on the goroutine that has just added to them, which slows the culprit.
func (h *Hub) keepBudget() {
	if h.budget.Used() <= h.budget.Limit {
		return
	}
	h.relieving.Lock()
	defer h.relieving.Unlock()
	if h.budget.Used() <= h.budget.Limit {
		return
	}
	type backlog struct {
		peer  *peer
		bytes int
	}
	var backlogs []backlog
	for p := range h.eachPeer {
		if _, bytes := p.Backlog(); bytes > 0 {
			backlogs = append(backlogs, backlog{p, bytes})
		}
	}
	slices.SortFunc(backlogs, func(a, b backlog) int { return cmp.Compare(b.bytes, a.bytes) })
	for _, fullest := range backlogs {
		// Going a tenth further spares the next message this search.
		if h.budget.Used() <= h.budget.Limit/10*9 {
			return
		}
		if fullest.peer.Closing() { // and holding on to its backlog
			fullest.peer.Abort(protocol.ReasonSlowConsumer)
		}
		fullest.peer.Close(protocol.ReasonSlowConsumer)
	}
}
