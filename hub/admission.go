package hub

import (
	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/session"
)

const lacksCapability = "The token lacks the capability "

var errExpired = protocol.Errorf(protocol.CodeTokenExpired, "The token has expired; send hub:refresh_token")

// require refuses a request unless the lease admits action on target.
func (p *peer) require(r input.Request, action auth.Action, target string) error {
	verdict := p.Lease().Admit(r.Envelope, action, target, r.Now)
	if verdict == session.Forbidden {
		return forbidden(action, target)
	}
	return p.hub.follow(verdict)
}

// inTime holds a request that needs no capability to the lease's times.
func inTime(serve handler) handler {
	return func(p *peer, r input.Request) error {
		if err := p.hub.follow(p.Lease().AdmitInTime(r.Envelope, r.Now)); err != nil {
			return err
		}
		return serve(p, r)
	}
}

// follow acts on any verdict but Forbidden.
func (h *Hub) follow(verdict session.Verdict) error {
	if verdict == session.Expired {
		return errExpired
	}
	if verdict == session.AdmittedInGrace {
		h.metrics.graceMessages.Inc()
	}
	return nil
}

func forbidden(action auth.Action, target string) error {
	capability := action.String()
	if target != "" {
		capability += ":" + target
	}
	return protocol.Errorf(protocol.CodeForbidden, "%s%s", lacksCapability, capability)
}
