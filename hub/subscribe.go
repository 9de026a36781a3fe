package hub

import (
	"cmp"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

// subscription brings a topic to one address of a session.
type subscription struct {
	member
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
		return err
	}
	return p.hub.topics.listening(topic, func() error {
		return p.change(func() error { return p.addSubscription(r, topic) })
	})
}

// addSubscription needs p.mu.
func (p *peer) addSubscription(r input.Request, topic string) error {
	subscribed := func(s *subscription) protocol.Frame {
		return p.Encode(r.Answer(protocol.TypeSubscribed, struct {
			Topic          string `json:"topic"`
			SubscriptionID string `json:"subscriptionId"`
			Durable        bool   `json:"durable"`
		}{topic, s.id.String(), false}))
	}
	for _, s := range p.subscriptions {
		if s.topic == topic && s.address == r.Sender {
			p.Push(subscribed(s))
			return nil
		}
	}
	if limit := p.hub.config.MaxSubscriptions; len(p.subscriptions) >= limit {
		return protocol.Errorf(protocol.CodeLimitExceeded, "A session may have %d subscriptions", limit)
	}
	s := &subscription{p.member(r.Sender), topic, uuid.New()}
	p.subscriptions = append(p.subscriptions, s)
	p.hub.topics.add(topic, &s.member, subscribed(s))
	return nil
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
			found = slices.IndexFunc(p.subscriptions, func(s *subscription) bool { return s.topic == name && s.address == r.Sender })
		}
		answer := unsubscribed{Topic: name}
		if found >= 0 {
			s := p.subscriptions[found]
			p.subscriptions = slices.Delete(p.subscriptions, found, found+1)
			p.hub.topics.remove(s.topic, &s.member)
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
		p.hub.topics.remove(s.topic, &s.member)
		p.Notify(protocol.Notice{Type: protocol.TypeUnsubscribed, To: s.address, Payload: unsubscribed{s.topic, s.id.String(), reason}})
		return true
	})
}
