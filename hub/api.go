package hub

import (
	"context"
	"fmt"
	"net/url"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/google/uuid"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

// Message is what the embedding program sends. Recipients see it come from the
// hub's address.
type Message struct {
	Type string
	Data any // encoded as JSON; a protocol.Value is passed on as it is
}

// Send hands m to every session at an address. Its errors, like those of Publish
// and Broadcast, are of type *protocol.Error; the code is unknown_actor if
// nobody is there, and recipient_busy if there is no room.
func (h *Hub) Send(ctx context.Context, to protocol.Address, m Message) error {
	_, err := h.originateMessage(ctx, auth.Send, "to", string(to), m)
	return err
}

// Publish hands m to the subscribers of a topic, and returns their number.
func (h *Hub) Publish(ctx context.Context, topic string, m Message) (subscribers int, err error) {
	answer, err := h.originateMessage(ctx, auth.Publish, "topic", topic, m)
	receipt, _ := answer.(published)
	return receipt.SubscriberCount, err
}

// Broadcast hands m to all actors or, if label is not empty, to those that
// registered with it among their capabilities. It returns how many it reached,
// and how many were closed because they had no room.
func (h *Hub) Broadcast(ctx context.Context, label string, m Message) (delivered, failed int, err error) {
	answer, err := h.originateMessage(ctx, auth.Broadcast, "targetCapability", label, m)
	receipt, _ := answer.(broadcastAck)
	return receipt.DeliveredCount, receipt.FailedCount, err
}

func (h *Hub) originateMessage(ctx context.Context, action auth.Action, key, target string, m Message) (any, error) {
	payload, err := json.Marshal(map[string]any{key: target, "type": m.Type, "data": m.Data})
	if err != nil {
		return nil, input.Malformed("the message", fmt.Errorf("cannot be encoded: %w", err))
	}
	return h.originate(ctx, action, payload, nil)
}

func (h *Hub) tooLarge() error {
	return protocol.Errorf(protocol.CodeMessageTooLarge, "A message may have %d bytes", h.config.MaxMessageSize)
}

// originate routes the payload of a socket request as the hub's own, and
// returns the payload of the answer.
func (h *Hub) originate(ctx context.Context, action auth.Action, payload []byte, query url.Values) (any, error) {
	if len(payload) > h.config.MaxMessageSize {
		return nil, h.tooLarge()
	}
	r := input.Request{
		Envelope: new(protocol.Envelope), Now: time.Now(), Sender: h.config.Address,
		GivenID: uuid.NewString(), IsOwn: true, Query: query,
	}
	if err := r.DecodePayload(payload, h.config.MaxDepth); err != nil {
		return nil, protocol.Errorf(protocol.CodeInvalidMessage, "%v", err)
	}
	parcel, err := label(r, action)
	if err != nil {
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, protocol.Errorf(protocol.CodeUnavailable, "%v", err)
	}
	parcel.head = h.encode(r, parcel)
	t, err := h.route(parcel)
	if err != nil {
		return nil, err
	}
	_, answer, err := h.receipt(r, parcel, t, true)
	if unknown, ok := answer.(unknownActor); ok {
		return nil, protocol.Errorf(protocol.CodeUnknownActor, "%s", unknown.Message)
	}
	return answer, err
}
