package hub

import (
	"context"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/hub/internal/lanes"
	"github.com/signalhub-go/signalhub/hub/internal/webhook"
	"github.com/signalhub-go/signalhub/protocol"
)

// The types of an Event.
const (
	EventOnline   = event.Online
	EventOffline  = event.Offline
	EventEntered  = event.Entered
	EventLeft     = event.Left
	EventRevoked  = event.Revoked
	EventSecurity = event.Security
)

// Event is what Config.OnEvent is given.
type Event struct {
	Type    string
	Time    time.Time
	Address protocol.Address // of the actor
	Topic   string           // for EventEntered and EventLeft
	Data    protocol.Value   // an object, as in the body of a webhook
}

const (
	// maxWaitingEvents is the bytes that may wait for Config.OnEvent.
	maxWaitingEvents = 64 << 20
	// lastCall is how long Shutdown waits for the embedding program's code.
	lastCall = 5 * time.Second
	// maxIncidents is how many security events one session can cause.
	maxIncidents = 8
)

// backend is the parts of a hub that tell the program behind it: a webhook, routes and a callback, each optional.
type backend struct {
	hub    *Hub
	routes []route
	calls  *lanes.Lanes // of OnEvent

	posted    []string // the types of events that go to the webhook
	addresses []protocol.Glob
	outbox    *webhook.Outbox
	courier   *webhook.Courier
	nudge     func()

	closing sync.Once
}

func (h *Hub) openBackend() {
	b := &backend{hub: h, nudge: func() {}}
	h.backend = b
	b.openRoutes()
	if h.config.OnEvent != nil {
		b.calls = lanes.New(maxWaitingEvents, maxWaitingEvents, b.reportPanic)
	}
}

// close lets the routes finish while they can still reply.
func (b *backend) close(ctx context.Context) {
	b.closing.Do(func() {
		deadline := time.Now().Add(lastCall)
		for _, r := range b.routes {
			r.lanes.Close(ctx, deadline)
		}
		if b.calls != nil {
			b.calls.Close(ctx, deadline)
		}
		if b.courier != nil {
			b.courier.Close()
		}
	})
}

func (b *backend) wants(kind string) bool { return b.calls != nil || slices.Contains(b.posted, kind) }

// observe counts events, and gives them to the callback. It does not block.
func (b *backend) observe(events ...event.Event) {
	h := b.hub
	for _, e := range events {
		h.metrics.backend.events.WithLabelValues(e.Type).Inc()
		if b.calls == nil {
			continue
		}
		if add := b.calls.Reserve("", len(e.Data)); add != nil {
			given := Event{e.Type, time.Now(), e.Address, e.Topic, slices.Clone(e.Data)}
			add(func(context.Context) { h.config.OnEvent(given) })
		} else {
			h.metrics.backend.uncalled.Inc()
			h.refusals.Error("event_dropped", zap.String("event", e.Type), zap.String("address", string(e.Address)))
		}
	}
}

func (b *backend) tell(kind string, incident event.Incident) {
	e := event.Event{Type: kind, Address: incident.Address, Data: event.Marshal(incident)}
	b.observe(e)
	b.store([]event.Event{e}, nil)
}

func (b *backend) reportPanic(cause any) {
	b.hub.metrics.backend.panics.Inc()
	b.hub.refusals.Error("handler_panic", zap.Any("reason", cause), zap.Stack("stack"))
}

// Hear implements auth.Enforcer.
func (e enforcer) Hear(i auth.Incident) {
	kind, incident := event.Revoked, event.Incident{About: event.AboutActor(i.Actor, i.Subject), Login: i.Family, Reason: i.Reason}
	if i.IsReuse {
		kind, incident.Reason = event.Security, "reuse_detected"
	}
	e.backend.tell(kind, incident)
}

// reportReplay is for the reader.
func (p *peer) reportReplay() {
	if grant := p.Lease().Current(); p.incidents < maxIncidents {
		p.incidents++
		p.hub.backend.tell(event.Security, event.Incident{
			About: event.AboutActor(grant.Actor, grant.Subject), Login: grant.Family, Reason: string(protocol.CodeNonceReplayed),
		})
	}
}
