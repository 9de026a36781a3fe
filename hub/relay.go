package hub

import (
	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

func (p *peer) send(r input.Request) error {
	return p.relay(r, auth.Send, r.IsAsk() || r.RequiresAck())
}

func (p *peer) publish(r input.Request) error { return p.relay(r, auth.Publish, !r.DeclinesAck()) }

func (p *peer) broadcast(r input.Request) error { return p.relay(r, auth.Broadcast, !r.DeclinesAck()) }

// relay takes a client's message the whole way: admit, route, answer.
func (p *peer) relay(r input.Request, action auth.Action, acknowledge bool) error {
	h := p.hub
	parcel, err := label(r, action)
	if err != nil {
		return err
	}
	if err := p.require(r, action, parcel.target()); err != nil {
		return err
	}
	r = p.identifyMessage(r)
	parcel.head = h.encode(r, parcel)
	if h.config.Cluster != nil {
		p.forward(r, parcel, acknowledge)
		return nil
	}
	return p.acknowledge(r, parcel, h.deliver(parcel), acknowledge)
}

func (p *peer) acknowledge(r input.Request, parcel parcel, t tally, wanted bool) error {
	kind, payload, err := p.hub.receipt(r, parcel, t, wanted)
	if kind != "" {
		p.Notify(r.Answer(kind, payload))
	}
	return err
}

// target returns what a narrowed capability is matched against.
func (p parcel) target() string {
	switch p.action {
	case auth.Send:
		return protocol.Address(p.name).Path()
	case auth.Publish:
		return p.name
	}
	return ""
}

func (h *Hub) encode(r input.Request, p parcel) []byte {
	stamp := protocol.Relay{From: r.Sender, Via: h.config.Address, Broadcast: p.action == auth.Broadcast, ID: r.GivenID}
	if p.action == auth.Publish {
		stamp.Topic = p.name
	}
	return stamp.Encode(r.Envelope, r.Now)
}

type (
	deliveryAck struct {
		MessageID   protocol.Value `json:"messageId"`
		DeliveredAt int64          `json:"deliveredAt"`
		Status      string         `json:"status"`
	}
	unknownActor struct {
		ActorAddress string `json:"actorAddress"`
		Message      string `json:"message"`
	}
	published struct {
		Topic           string `json:"topic"`
		SubscriberCount int    `json:"subscriberCount"`
	}
	broadcastAck struct {
		MessageID      protocol.Value `json:"messageId"`
		DeliveredCount int            `json:"deliveredCount"`
		FailedCount    int            `json:"failedCount"`
	}
)

// receipt returns what the sender of a parcel is told, if anything.
func (h *Hub) receipt(r input.Request, p parcel, t tally, acknowledge bool) (kind string, payload any, err error) {
	toNobody := p.action == auth.Send && t == tally{}
	if toNobody {
		h.metrics.dropped.unknownActor.Inc()
	}
	switch {
	case p.action == auth.Send && t.failed > 0:
		h.metrics.dropped.recipientBusy.Inc()
		busy := protocol.Errorf(protocol.CodeRecipientBusy, "%s has too many messages waiting", p.name)
		busy.Uncertain = t.delivered > 0 // its sessions on another node had room
		return "", nil, busy
	case !acknowledge:
		return "", nil, nil
	case toNobody:
		return protocol.TypeUnknownActor, unknownActor{p.name, "Nobody is connected at " + p.name}, nil
	case p.action == auth.Send:
		return protocol.TypeDeliveryAck, deliveryAck{r.MessageID(), r.Now.UnixMilli(), "delivered"}, nil
	case p.action == auth.Publish:
		return protocol.TypePublished, published{p.name, t.delivered}, nil
	}
	return protocol.TypeBroadcastAck, broadcastAck{r.MessageID(), t.delivered, t.failed}, nil
}
