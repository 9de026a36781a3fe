package hub

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalhub-go/signalhub/hub/internal/event"
)

// backendMetrics are those of presence, webhooks and the embedding program's code.
type backendMetrics struct {
	events, givenUp                  *prometheus.CounterVec
	posted, failed                   prometheus.Counter
	presenceFrames, uncalled, panics prometheus.Counter
	queued, oldest                   atomic.Int64 // a count, and a time.Duration
}

func (m *backendMetrics) init(h *Hub, counters func(name, help string, labels ...string) *prometheus.CounterVec, gauge func(name, help string, value func() float64)) {
	counter := func(name, help string) prometheus.Counter { return counters(name, help).WithLabelValues() }
	m.events = counters("signalhub_events_total", "Events that this node has brought forth.", "type")
	for _, kind := range event.Types {
		if kind != event.Message {
			m.events.WithLabelValues(kind)
		}
	}
	attempts := counters("signalhub_webhook_attempts_total", "Posts to the webhook.", "status")
	m.posted, m.failed = attempts.WithLabelValues("success"), attempts.WithLabelValues("failure")
	m.givenUp = counters("signalhub_webhook_given_up_total", "Events and messages that will never be posted.", "reason")
	m.givenUp.WithLabelValues("expired")
	m.givenUp.WithLabelValues("queue_full")
	m.presenceFrames = counter("signalhub_presence_messages_total", "Lists and changes sent to watchers.")
	m.uncalled = counter("signalhub_events_dropped_total", "Events for which an embedding program's callback was too far behind.")
	m.panics = counter("signalhub_handler_panics_total", "Panics in an embedding program's handlers and callback.")
	gauge("signalhub_webhook_queued", "Events and messages that wait for the webhook.", func() float64 { return float64(m.queued.Load()) })
	gauge("signalhub_webhook_oldest_seconds", "Age of the oldest of them.", func() float64 { return time.Duration(m.oldest.Load()).Seconds() })
	ofRooms := func(name, help string, pick func(*rooms) int) {
		gauge(name, help, func() float64 {
			if h.presence == nil {
				return 0
			}
			return float64(pick(h.presence))
		})
	}
	ofRooms("signalhub_presence_seats", "Clients in rooms, counted for each room; in a cluster, those of all nodes.", func(r *rooms) int { return r.desk.Seats() })
	ofRooms("signalhub_presence_watchers", "Watches of rooms on this node.", func(r *rooms) int { return r.view.Watchers() })
}
