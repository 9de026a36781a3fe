package stored

import (
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/hub/internal/presence"
)

// Webhooks is the mailbox in which events and messages wait for the webhook. It is no address.
const Webhooks = "hub:webhooks"

// The bounds of that mailbox. Messages are refused long before events are given up, and
// events may fill three quarters of the room for mail.
const (
	WebhookAge      = 72 * time.Hour
	WebhookEvents   = 200_000 // entries of either kind, at which events are given up
	WebhookMessages = 100_000 // entries of either kind, at which messages are refused
	// WebhookShare is the bytes after which one actor can add no more events, and one sender no more messages.
	WebhookShare = 16 << 20
)

func (*Report) isOp() {}
func (*Recall) isOp() {}
func (*Lead) isOp()   {}
func (*Seats) isOp()  {}

// Report adds events to Webhooks.
type Report struct {
	Events []event.Event
	// Arrivals are the comings and goings of members, of which a single node keeps the comings until they have gone.
	Arrivals []event.Event

	Dropped int
}

// Recall returns the comings that a single node has kept.
type Recall struct{ Arrivals []event.Event }

// Lead makes one node of a cluster the one that posts webhooks, for a time. A time of 0 steps down.
type Lead struct {
	Node string
	For  time.Duration

	IsLeader bool
}

// Seats applies a batch to a cluster's board, and adds its events to Webhooks in the same step.
type Seats struct {
	*presence.Batch
	Posted []string // the types of events that are added
}
