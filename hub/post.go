package hub

import (
	"github.com/google/uuid"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/hub/internal/routing"
	"github.com/signalhub-go/signalhub/hub/internal/transport"
	"github.com/signalhub-go/signalhub/protocol"
)

func (p *peer) send(r input.Request) error { return p.post(r, auth.Send, r.IsAsk() || r.RequiresAck()) }

func (p *peer) publish(r input.Request) error { return p.post(r, auth.Publish, !r.DeclinesAck()) }

func (p *peer) broadcast(r input.Request) error { return p.post(r, auth.Broadcast, !r.DeclinesAck()) }

// post admits a client's message and hands it to the transport, which calls Posted.
func (p *peer) post(r input.Request, action auth.Action, acknowledge bool) error {
	parcel, err := r.Parcel(action)
	if err != nil {
		return err
	}
	if err := p.require(r, action, parcel.Target()); err != nil {
		return err
	}
	switch numbers := &p.listener.NumbersMessages; {
	case r.ID.IsNumber():
		numbers.Store(true)
	case len(r.ID.Text()) == 0:
		r.GivenID = uuid.NewString()
	case numbers.Load() && r.ID.AsNumber().IsNumber():
		numbers.Store(false)
	}
	parcel.Head = r.Encode(parcel, p.hub.config.Address)
	p.hub.transport.Post(parcel, p, receiptOf(r, acknowledge))
	return nil
}

func receiptOf(r input.Request, isWanted bool) transport.Receipt {
	return transport.Receipt{RequestID: r.ID, MessageID: r.MessageID(), To: r.Sender, At: r.Now, IsWanted: isWanted}
}

// Window implements transport.Sender. Only the reader calls it.
func (p *peer) Window() *transport.Window {
	if p.window == nil {
		p.window = transport.NewWindow()
	}
	return p.window
}

// Posted implements transport.Sender.
func (p *peer) Posted(channel routing.Channel, r transport.Receipt, outcome routing.Outcome, err error) {
	var answer protocol.Notice
	if err == nil {
		answer.Type, answer.Payload, err = p.hub.judge(channel, r, outcome)
	}
	if err != nil {
		p.refuse(r.To, r.RequestID, err)
	} else if answer.Type != "" {
		answer.To = r.To
		answer.CorrelationID = r.RequestID
		p.Notify(answer)
	}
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

// judge returns what the sender of a parcel is told, if anything.
func (h *Hub) judge(channel routing.Channel, r transport.Receipt, o routing.Outcome) (kind string, payload any, err error) {
	isSend := channel.Action == auth.Send
	toNobody := isSend && o == routing.Outcome{}
	if toNobody {
		h.metrics.dropped.unknownActor.Inc()
	}
	switch {
	case isSend && o.Failed > 0:
		h.metrics.dropped.recipientBusy.Inc()
		busy := protocol.Errorf(protocol.CodeRecipientBusy, "%s has too many messages waiting", channel.Name)
		busy.Uncertain = o.Delivered > 0 // its sessions on another node had room
		return "", nil, busy
	case !r.IsWanted:
		return "", nil, nil
	case toNobody:
		return protocol.TypeUnknownActor, unknownActor{channel.Name, "Nobody is connected at " + channel.Name}, nil
	case isSend:
		return protocol.TypeDeliveryAck, deliveryAck{r.MessageID, r.At.UnixMilli(), "delivered"}, nil
	case channel.Action == auth.Publish:
		return protocol.TypePublished, published{channel.Name, o.Delivered}, nil
	}
	return protocol.TypeBroadcastAck, broadcastAck{r.MessageID, o.Delivered, o.Failed}, nil
}
