package webhook

import (
	"crypto/rand"
	"slices"
	"sync"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/hub/internal/stored"
)

const (
	// maxUnstored bounds the events that wait for a store that fails.
	maxUnstored = 100_000
	storeRetry  = time.Second
)

// Outbox stores a node's events in order, and holds them while the store fails.
type Outbox struct {
	Queue *stored.Queue
	// Stored is called after each commit, and Dropped for events that have no room. Neither may block.
	Stored  func()
	Dropped func(count int)

	mu       sync.Mutex
	failed   stored.Report // goes before whatever is committed next
	unstored int
	retry    *time.Timer
}

// Add does not block. What is added to the queue afterwards comes later, unless the store fails.
func (o *Outbox) Add(events, arrivals []event.Event) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.unstored >= maxUnstored {
		o.Dropped(len(events))
		return
	}
	for i := range events {
		events[i].ID = rand.Text() // as a write that seems to fail may have been done
	}
	o.unstored += len(events) + len(arrivals)
	o.submit(&stored.Report{Events: events, Arrivals: arrivals})
}

// submit needs o.mu.
func (o *Outbox) submit(op *stored.Report) {
	isAdded := o.Queue.Add(stored.Task{
		Op: op,
		Prepare: func() error {
			o.mu.Lock()
			defer o.mu.Unlock()
			op.Events, op.Arrivals = slices.Concat(o.failed.Events, op.Events), slices.Concat(o.failed.Arrivals, op.Arrivals)
			o.failed = stored.Report{}
			return nil
		},
		Done: func(err error) { o.finish(op, err) },
	})
	if !isAdded {
		o.Dropped(len(op.Events))
	}
}

func (o *Outbox) finish(op *stored.Report, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err == nil {
		o.unstored -= len(op.Events) + len(op.Arrivals)
		o.Dropped(op.Dropped)
		o.Stored()
		return
	}
	o.failed.Events, o.failed.Arrivals = append(o.failed.Events, op.Events...), append(o.failed.Arrivals, op.Arrivals...)
	if o.retry == nil {
		o.retry = time.AfterFunc(storeRetry, func() {
			o.mu.Lock()
			defer o.mu.Unlock()
			o.retry = nil
			o.submit(new(stored.Report))
		})
	}
}

// Close gives up what the store has not taken. The queue must have been closed.
func (o *Outbox) Close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.Dropped(len(o.failed.Events))
	o.failed = stored.Report{}
}
