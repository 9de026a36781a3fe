package hub

import (
	"cmp"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/hub/internal/routing"
	"github.com/signalhub-go/signalhub/protocol"
)

// subscription brings a topic to one address of a session.
type subscription struct {
	*routing.Member
	topic string
	id    uuid.UUID
}

type unsubscribed struct {
	Topic          string `json:"topic"`
	SubscriptionID string `json:"subscriptionId,omitempty"`
	Reason         string `json:"reason,omitempty"`
}

func (p *peer) subscribe(r input.Request) error {
	topic, err := r.Topic()
	if err != nil {
		return err
	}
	if err := p.require(r, auth.Subscribe, topic); err != nil {
		return p.forfeit(r, routing.Topic(topic), err)
	}
	p.mu.Lock()
	existing, count := p.findSubscription(topic, r.Sender), len(p.subscriptions)
	if existing >= 0 {
		p.Push(p.subscribed(r, p.subscriptions[existing], nil))
	}
	p.mu.Unlock()
	switch limit := p.hub.config.MaxSubscriptions; {
	case existing >= 0:
		return nil
	case count >= limit:
		return protocol.Errorf(protocol.CodeLimitExceeded, "A session may have %d subscriptions", limit)
	}
	member, standing, err := p.open(r, routing.Topic(topic), r.Sender)
	if err != nil {
		return err
	}
	return p.attach(func() error {
		s := &subscription{member, topic, uuid.New()}
		p.subscriptions = append(p.subscriptions, s)
		p.hub.router.Attach(p.subscribed(r, s, standing), member)
		return nil
	}, member)
}

// findSubscription returns an index, or -1. It needs p.mu.
func (p *peer) findSubscription(topic string, address protocol.Address) int {
	return slices.IndexFunc(p.subscriptions, func(s *subscription) bool { return s.topic == topic && s.Address() == address })
}

func (p *peer) subscribed(r input.Request, s *subscription, standing *routing.Standing) protocol.Frame {
	return p.Encode(r.Answer(protocol.TypeSubscribed, struct {
		Topic          string            `json:"topic"`
		SubscriptionID string            `json:"subscriptionId"`
		Durable        bool              `json:"durable"`
		Resume         *routing.Standing `json:"resume,omitempty"`
	}{s.topic, s.id.String(), false, standing}))
}

// unsubscribe takes a topic in place of an id too, as existing clients send it.
// Ending what is not there succeeds.
func (p *peer) unsubscribe(r input.Request) error {
	name := string(r.Payload.Get("subscriptionId").AsString().Text())
	id, idErr := uuid.Parse(name)
	if topic := r.Inner.Topic.AsString().Text(); len(topic) > 0 {
		name = string(topic)
	}
	if name == "" {
		return cmp.Or(r.CheckPayload("subscriptionId", "topic"), input.Malformed("payload", errors.New("must have a subscriptionId or a topic")))
	}
	return p.change(func() error {
		found := slices.IndexFunc(p.subscriptions, func(s *subscription) bool { return idErr == nil && s.id == id })
		if found < 0 {
			found = p.findSubscription(name, r.Sender)
		}
		answer := unsubscribed{Topic: name}
		if found >= 0 {
			s := p.subscriptions[found]
			p.subscriptions = slices.Delete(p.subscriptions, found, found+1)
			p.leave(s.Member)
			answer = unsubscribed{Topic: s.topic, SubscriptionID: s.id.String()}
		}
		if r.IsAsk() {
			p.Notify(r.Answer(protocol.TypeUnsubscribed, answer))
		}
		return nil
	})
}

// endSubscriptions removes and announces those that are lost. It needs p.mu.
func (p *peer) endSubscriptions(reason string, isLost func(*subscription) bool) {
	p.subscriptions = slices.DeleteFunc(p.subscriptions, func(s *subscription) bool {
		if !isLost(s) {
			return false
		}
		p.leave(s.Member)
		p.Notify(protocol.Notice{Type: protocol.TypeUnsubscribed, To: s.Address(), Payload: unsubscribed{s.topic, s.id.String(), reason}})
		return true
	})
}
