// Package roster keeps a node's open sockets: how many there may be, how they
// are found, and how they are closed together.
package roster

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/tidwall/btree"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/session"
)

// maxDrainStep keeps a hub with few sessions from dawdling through its drain.
const maxDrainStep = 100 * time.Millisecond

// connectTime is what a hub is given for each client that comes back.
const connectTime = time.Millisecond

// Socket is a session.Session with an id.
type Socket interface {
	// ID sorts in the order of arrival.
	ID() string
	// EnforceRevocations closes the socket if it is revoked, and reports whether it may go on.
	EnforceRevocations() bool
	// Dismiss closes the socket if its client can spread its own return, and reports whether it did.
	Dismiss(spread time.Duration) bool

	Lease() *session.Lease
	Backlog() (messages, bytes int)
	Closing() bool
	Close(protocol.Reason)
	Abort(protocol.Reason)
}

type comparableSocket interface {
	comparable
	Socket
}

// Roster is safe for concurrent use.
type Roster[S comparableSocket] struct {
	maxOpen, maxUnauthenticated int

	byID      *btree.BTreeG[entry[S]]
	released  sync.WaitGroup
	relieving sync.Mutex // held while the fullest outboxes are closed

	revocations *auth.Revocations
	byClaim     ClaimIndex[S]
	enforcing   sync.Mutex // held through a whole pass
	ledger      *simplelru.LRU[cause, int]

	mu              sync.Mutex
	open            int // sockets, until they are released
	unauthenticated int
	draining        bool
}

type entry[S any] struct {
	id     string
	socket S
}

// New returns an empty Roster.
func New[S comparableSocket](maxOpen, maxUnauthenticated int, revocations *auth.Revocations) *Roster[S] {
	r := &Roster[S]{maxOpen: maxOpen, maxUnauthenticated: maxUnauthenticated, revocations: revocations}
	r.byID = btree.NewBTreeG(func(a, b entry[S]) bool { return a.id < b.id })
	r.ledger, _ = simplelru.NewLRU[cause, int](LedgerSize, nil) // fails only below 1
	return r
}

// TakeSlot counts a new socket, or returns why there is no room for it. Add or
// ReturnSlot must follow.
func (r *Roster[S]) TakeSlot() (cause string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.draining:
		return "shutting_down"
	case r.open >= r.maxOpen:
		return "too_many_connections"
	case r.unauthenticated >= r.maxUnauthenticated:
		return "too_many_unauthenticated"
	}
	r.open++
	r.unauthenticated++
	r.released.Add(1)
	return ""
}

// MarkAuthenticated counts a socket that gets its first lease.
func (r *Roster[S]) MarkAuthenticated() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unauthenticated--
}

// ReturnSlot undoes TakeSlot.
func (r *Roster[S]) ReturnSlot(authenticated bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.open--; !authenticated {
		r.unauthenticated--
	}
	r.released.Done()
}

// Connected counts the sockets that have a lease.
func (r *Roster[S]) Connected() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.open - r.unauthenticated
}

// Unauthenticated counts the others.
func (r *Roster[S]) Unauthenticated() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.unauthenticated
}

// Add lists a socket that has a slot.
func (r *Roster[S]) Add(s S) { r.byID.Set(entry[S]{s.ID(), s}) }

// Remove takes a closed socket out, and returns its slot.
func (r *Roster[S]) Remove(s S) {
	r.byID.Delete(entry[S]{id: s.ID()})
	r.ReturnSlot(s.Lease() != nil)
}

// Find returns the socket with the given id.
func (r *Roster[S]) Find(id string) (S, bool) {
	e, found := r.byID.Get(entry[S]{id: id})
	return e.socket, found
}

// From ranges over a snapshot of the sockets, from the given id on, and holds no lock.
func (r *Roster[S]) From(id string) iter.Seq[S] {
	return func(yield func(S) bool) {
		r.byID.Copy().Ascend(entry[S]{id: id}, func(e entry[S]) bool { return yield(e.socket) })
	}
}

// IsDraining reports whether Drain has been called.
func (r *Roster[S]) IsDraining() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.draining
}

// Drain is hub.Hub.Shutdown, with the closes spread over period.
func (r *Roster[S]) Drain(ctx context.Context, period time.Duration) error {
	r.mu.Lock()
	r.draining = true
	r.mu.Unlock()

	sockets, start := slices.Collect(r.From("")), time.Now()
	spread := min(period, time.Duration(len(sockets))*connectTime)
	sockets = slices.DeleteFunc(sockets, func(s S) bool { return s.Dismiss(spread) })
	step := min(period/time.Duration(max(1, len(sockets))), maxDrainStep)
	for i, s := range sockets {
		select {
		case <-time.After(time.Until(start.Add(time.Duration(i) * step))):
		case <-ctx.Done():
		}
		s.Close(protocol.ReasonServerShutdown)
	}

	stopAborting := context.AfterFunc(ctx, func() {
		for s := range r.From("") {
			s.Abort(protocol.ReasonServerShutdown)
		}
	})
	r.released.Wait()
	if !stopAborting() {
		return ctx.Err()
	}
	return nil
}

// KeepBudget closes the fullest outboxes when together they hold too much. It
// runs on the goroutine that has just added to them, which slows the culprit.
func (r *Roster[S]) KeepBudget(budget *session.Budget) {
	if budget.Used() <= budget.Limit {
		return
	}
	r.relieving.Lock()
	defer r.relieving.Unlock()
	if budget.Used() <= budget.Limit {
		return
	}
	type backlog struct {
		socket S
		bytes  int
	}
	var backlogs []backlog
	for s := range r.From("") {
		if _, bytes := s.Backlog(); bytes > 0 {
			backlogs = append(backlogs, backlog{s, bytes})
		}
	}
	slices.SortFunc(backlogs, func(a, b backlog) int { return cmp.Compare(b.bytes, a.bytes) })
	for _, fullest := range backlogs {
		// Going a tenth further spares the next message this search.
		if budget.Used() <= budget.Limit/10*9 {
			return
		}
		if fullest.socket.Closing() { // and holding on to its backlog
			fullest.socket.Abort(protocol.ReasonSlowConsumer)
		}
		fullest.socket.Close(protocol.ReasonSlowConsumer)
	}
}
