package hub

import (
	"errors"
	"net/url"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/protocol"
)

// request is a message from a client, valid until its handler returns.
type request struct {
	*protocol.Envelope
	now time.Time
	// from is the sender's stamped address: the one it claims if the session
	// holds that, else the session's own.
	from protocol.Address
	// givenID is the id of a relayed message whose sender wrote none.
	givenID string

	isOwn bool       // it comes from the admin API or the embedding program
	query url.Values // of an admin request
}

type handler func(*peer, request) error

var handlers = map[string]handler{
	// These work for as long as the session lasts.
	protocol.TypeConnect:      (*peer).connect,
	protocol.TypeRefreshToken: (*peer).refresh,
	protocol.TypeHeartbeat:    (*peer).heartbeat,
	protocol.TypeDisconnect:   (*peer).disconnect,

	// These ask the lease for a capability, once they have read their target.
	protocol.TypeSend:       (*peer).send,
	protocol.TypePublish:    (*peer).publish,
	protocol.TypeBroadcast:  (*peer).broadcast,
	protocol.TypeRegister:   (*peer).register,
	protocol.TypeDiscover:   (*peer).discover,
	protocol.TypeListActors: (*peer).listActors,
	protocol.TypeSubscribe:  (*peer).subscribe,

	protocol.TypeQueueStats:  inTime((*peer).queueStats),
	protocol.TypeRenew:       inTime((*peer).renew),
	protocol.TypeUnregister:  inTime((*peer).unregister),
	protocol.TypeUnsubscribe: inTime((*peer).unsubscribe),
}

// Handle implements session.Handler.
func (p *peer) Handle(message *protocol.Envelope, now time.Time) {
	defer p.survivePanic()
	r := request{Envelope: message, now: now, from: p.stamp(message.From)}
	kind := message.Type.Text()

	var err error
	if serve, known := handlers[string(kind)]; known {
		p.hub.metrics.received[string(kind)].Inc()
		err = serve(p, r)
	} else {
		err = protocol.Errorf(protocol.CodeUnknownType, "Unknown message type %.80q", kind)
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
