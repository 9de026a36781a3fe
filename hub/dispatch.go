package hub

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

// request is a message from a client, valid until its handler returns.
type request struct {
	*protocol.Envelope
	now time.Time
	// from is the sender's stamped address: the one it claims if the session
	// holds that, else the session's own.
	from protocol.Address
}

type handler struct {
	serve func(*peer, request) error
	// whileExpired lets the request through after the current token has expired.
	whileExpired bool
}

var handlers = map[string]handler{
	protocol.TypeConnect:      {serve: (*peer).connect, whileExpired: true},
	protocol.TypeRefreshToken: {serve: (*peer).refresh, whileExpired: true},
	protocol.TypeHeartbeat:    {serve: (*peer).heartbeat, whileExpired: true},
	protocol.TypeDisconnect:   {serve: (*peer).disconnect, whileExpired: true},
	protocol.TypeQueueStats:   {serve: (*peer).queueStats},
	// The lease itself judges these three.
	protocol.TypeSend:      {serve: (*peer).send, whileExpired: true},
	protocol.TypePublish:   {serve: (*peer).publish, whileExpired: true},
	protocol.TypeBroadcast: {serve: (*peer).broadcast, whileExpired: true},

	protocol.TypeRegister:    {serve: (*peer).register},
	protocol.TypeRenew:       {serve: (*peer).renew},
	protocol.TypeUnregister:  {serve: (*peer).unregister},
	protocol.TypeDiscover:    {serve: (*peer).discover},
	protocol.TypeListActors:  {serve: (*peer).listActors},
	protocol.TypeSubscribe:   {serve: (*peer).subscribe},
	protocol.TypeUnsubscribe: {serve: (*peer).unsubscribe},
}

var errExpired = protocol.Errorf(protocol.CodeTokenExpired, "The token has expired; send hub:refresh_token")

// Handle implements session.Handler.
func (p *peer) Handle(message *protocol.Envelope, now time.Time) {
	defer p.survivePanic()
	r := request{message, now, p.stamp(message.From)}
	kind := message.Type.Text()
	handler, known := handlers[string(kind)]

	var err error
	switch {
	case !known:
		err = protocol.Errorf(protocol.CodeUnknownType, "Unknown message type %.80q", kind)
	case !handler.whileExpired && p.Lease().Expired(now):
		err = errExpired
	default:
		p.hub.metrics.received[string(kind)].Inc()
		err = handler.serve(p, r)
	}
	if err != nil {
		p.refuse(r.from, r.ID, err)
	}
	p.hub.keepBudget()
}

// survivePanic lets a bug cost one session and not all of them.
func (p *peer) survivePanic() {
	if cause := recover(); cause != nil {
		p.log(p.hub.log, zap.ErrorLevel, "panic", zap.Any("reason", cause), zap.Stack("stack"))
		p.Close(protocol.ReasonUnavailable)
	}
}

func (p *peer) stamp(claimed protocol.Value) protocol.Address {
	if name := claimed.Text(); len(name) > 0 && string(name) != string(p.own.address) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if r := p.registrations[protocol.Address(name)]; r != nil {
			return r.address
		}
	}
	return p.own.address
}

// require refuses a standing right that the current token does not give.
func (p *peer) require(action auth.Action, target string) error {
	if !p.Lease().Current().Allows(action, target) {
		return forbidden(action, target)
	}
	return nil
}

func (r request) answer(kind string, payload any) protocol.Notice {
	return protocol.Notice{Type: kind, To: r.from, CorrelationID: r.ID, Payload: payload}
}

func (p *peer) refuse(to protocol.Address, id protocol.Value, err error) {
	refusal := asRefusal(err)
	p.Refused(refusal.Code)
	p.Refuse(to, id, refusal)
}

// asRefusal keeps the text of an unforeseen error from clients.
func asRefusal(err error) *protocol.Error {
	if refusal, ok := errors.AsType[*protocol.Error](err); ok {
		return refusal
	}
	return protocol.Errorf(protocol.CodeInternalError, "Internal error")
}

func forbidden(action auth.Action, target string) error {
	capability := action.String()
	if target != "" {
		capability += ":" + target
	}
	return protocol.Errorf(protocol.CodeForbidden, "The token lacks the capability %s", capability)
}

// malformed names the field that cause is about.
func malformed(field string, cause error) error {
	return protocol.Errorf(protocol.CodeInvalidMessage, "%s %v", field, cause)
}

func (p *peer) heartbeat(r request) error {
	timestamp := r.Payload.Get("timestamp")
	if timestamp.IsNull() {
		timestamp = r.Timestamp
	}
	p.Notify(r.answer(protocol.TypeHeartbeatAck, struct {
		Timestamp  protocol.Value `json:"timestamp"`
		ServerTime int64          `json:"serverTime"`
	}{timestamp, r.now.UnixMilli()}))
	return nil
}

func (p *peer) queueStats(r request) error {
	messages, bytes := p.Backlog()
	p.Notify(r.answer(protocol.TypeQueueStatsResponse, map[string]int{
		"queueDepth": messages, "queuedBytes": bytes, "maxBytes": p.hub.config.OutboxSize,
	}))
	return nil
}

// disconnect detaches first, so that the client can come back the moment it has the answer.
func (p *peer) disconnect(r request) error {
	p.window.drain()
	p.detach()
	p.Notify(r.answer(protocol.TypeDisconnect, map[string]bool{"acknowledged": true}))
	p.Close(protocol.ReasonClientDisconnect)
	return nil
}
