package hub

import (
	"context"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/roster"
	"github.com/signalhub-go/signalhub/hub/internal/transport"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/session"
)

// maxQuestionSize bounds the revocations that are counted for one request.
const maxQuestionSize = roster.LedgerSize / 2

// enforcer is the hub as an auth.Enforcer, which keeps those methods out of its API.
type enforcer struct{ *Hub }

// Enforce implements auth.Enforcer.
func (e enforcer) Enforce(revocations []auth.Revocation) {
	e.peers.Enforce(revocations)
	if e.absences != nil {
		e.absences.Enforce(revocations)
	}
}

// Closed implements auth.Enforcer.
func (e enforcer) Closed(ctx context.Context, revocations []auth.Revocation) (sockets int, exact bool) {
	asked := revocations[:min(len(revocations), maxQuestionSize)]
	here := e.peers.TakeClosed(asked)
	elsewhere, exact := e.transport.Ask(ctx, transport.Question{Revocations: asked})
	return here + elsewhere, exact && len(asked) == len(revocations)
}

// FindSocket implements auth.Enforcer.
func (e enforcer) FindSocket(ctx context.Context, id string) (grant *auth.Grant, found bool) {
	p, found := e.peers.Find(id)
	if !found {
		holders, _ := e.transport.Ask(ctx, transport.Question{Socket: id})
		return nil, holders > 0
	}
	if lease := p.Lease(); lease != nil {
		grant = lease.Current()
	}
	return grant, true
}

// EnforceRevocations reports whether the session may go on, and implements
// roster.Socket. Revocation beats grace: a revoked previous token admits nothing more.
func (p *peer) EnforceRevocations() bool {
	revocations, lease := p.hub.config.Revocations, p.Lease()
	if revocations.Covers(lease.Current()) {
		p.Close(protocol.ReasonRevoked)
		return false
	}
	if revoked := lease.Previous(); revoked != nil && revocations.Covers(revoked) {
		p.UpdateLease(func(l session.Lease) session.Lease {
			if l.Previous() == revoked {
				return l.WithoutPrevious()
			}
			return l
		})
	}
	return true
}

// setLease needs p.mu. It checks the list of revocations after the lease is
// stored and indexed, so whichever of the two comes second sees the other.
func (p *peer) setLease(update func(session.Lease) session.Lease) (session.Lease, error) {
	lease := p.UpdateLease(update)
	p.hub.peers.Index(p, &p.keys, lease.Current(), lease.Previous())
	if !p.EnforceRevocations() {
		return lease, errRevoked
	}
	return lease, nil
}
