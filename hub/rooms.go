package hub

import (
	"cmp"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/hub/internal/presence"
	"github.com/signalhub-go/signalhub/hub/internal/stored"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	maxPresenceFrame = 256 << 10
	maxPresenceBurst = 1 << 20
	defaultMembers   = 100
	maxListedMembers = 1000
)

// rooms is the parts of a hub that keep presence. Its methods do nothing if it is nil.
type rooms struct {
	desk  *presence.Desk
	view  *presence.View
	close func()
	// spread is the time.Duration over which the clients of a node that drains come back. Their seats linger that much longer.
	spread atomic.Int64
}

// openRooms needs the backend. The caller starts the desk.
func (h *Hub) openRooms(board presence.Board, poll time.Duration, applied func(*presence.Batch)) {
	c := &h.config
	view := &presence.View{
		Board: board, Poll: poll, FrameSize: min(maxPresenceFrame, c.MaxMessageSize/2), BurstSize: min(maxPresenceBurst, c.OutboxSize/8),
		Encode: func(payload protocol.Value) []byte {
			frame, _ := protocol.Notice{Type: protocol.TypePresence, From: c.Address, Payload: payload}.Encode(time.Now()) // it is JSON
			return frame.Head
		},
		Told: func(frames int) {
			h.metrics.backend.presenceFrames.Add(float64(frames))
			h.peers.KeepBudget(&h.budget)
		},
	}
	desk := &presence.Desk{
		Board: board, Linger: c.PresenceLinger, Revocations: c.Revocations, IsDraining: h.peers.IsDraining,
		Applied: func(b *presence.Batch) {
			if len(b.Moves)+len(b.Events) > 0 {
				view.Wake(false)
				h.backend.observe(b.Events...)
				applied(b)
			}
		},
	}
	h.presence = &rooms{desk: desk, view: view, close: sync.OnceFunc(desk.Close)}
}

// openLocalRooms takes up the members that the node had before a restart, or that its backend knows from before a crash.
func (h *Hub) openLocalRooms() {
	board, path := new(presence.Local), h.config.PresenceFile
	report := func(action string, err error) {
		if err != nil {
			h.log.Error("presence_restore", zap.String("action", action), zap.String("status", "failure"), zap.String("reason", err.Error()))
		}
	}
	if err := board.Load(path); !errors.Is(err, fs.ErrNotExist) {
		report("load", err)
	}
	if h.backend.outbox != nil {
		op := new(stored.Recall)
		report("recall", h.storage.queue.Do(op))
		for _, came := range op.Arrivals {
			board.Recall(came, h.config.PresenceLinger)
		}
	}
	h.openRooms(board, 0, func(b *presence.Batch) { h.backend.store(b.Events, b.Events) })
	h.presence.close = sync.OnceFunc(func() {
		if h.presence.desk.Close(); path != "" {
			report("save", board.Save(path))
		}
	})
}

func (h *Hub) openSharedRooms(reader presence.Reader) {
	h.openRooms(sharedBoard{reader, h.storage.queue, h.backend.posted}, presence.Gather/2, func(b *presence.Batch) {
		h.backend.reportDropped(b.Dropped)
		if len(b.Events) > 0 {
			h.backend.nudge()
		}
	})
}

// sharedBoard is a cluster's. It is written through the queue of stored messages, so an actor's events keep their order with those.
type sharedBoard struct {
	presence.Reader
	queue  *stored.Queue
	posted []string
}

func (s sharedBoard) Apply(b *presence.Batch) error {
	return s.queue.Do(&stored.Seats{Batch: b, Posted: s.posted})
}

func (r *rooms) stop() {
	if r != nil {
		r.close()
	}
}

// doubt is for a node that has been cut off from its cluster.
func (r *rooms) doubt() {
	if r != nil {
		r.desk.Doubt()
		r.view.Wake(true)
	}
}

// arrive makes the actor online, if anybody wants to know. It needs p.mu.
func (p *peer) arrive() {
	if b := p.hub.backend; p.hub.presence != nil && (b.wants(event.Online) || b.wants(event.Offline)) {
		p.occupy().Arrive()
	}
}

type memberPage struct {
	Members []presence.Member `json:"members"`
	Next    protocol.Address  `json:"next,omitempty"`
}

// Presence implements admin.Streams.
func (o operator) Presence(topic string, limit int, after protocol.Address) (any, error) {
	if o.presence == nil {
		return nil, protocol.Errorf(protocol.CodeUnavailable, "%s", errNoPresence.Message)
	}
	limit = min(cmp.Or(limit, defaultMembers), maxListedMembers)
	members, err := o.presence.desk.Board.Members(topic, after, limit+1)
	page := memberPage{Members: members}
	if len(members) > limit {
		page = memberPage{members[:limit], members[limit-1].Address}
	}
	return event.Marshal(page), err
}
