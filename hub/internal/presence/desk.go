package presence

import (
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/roster"
	"github.com/signalhub-go/signalhub/protocol"
)

// maxWaiting bounds the moves that wait for a board that fails. What is given up is put right by a new lease.
const maxWaiting = 1 << 17

var errStopped = protocol.Errorf(protocol.CodeUnavailable, "The hub is shutting down")

// Desk takes a node's moves to the board, in order and in batches.
//
// If the node cannot be sure of what the board has, it takes a new lease under a new name,
// and restores its seats. Whatever else the old name holds lingers and ends by itself.
type Desk struct {
	Board       Board
	Linger      time.Duration
	Revocations *auth.Revocations
	IsDraining  func() bool
	// Applied is given each batch that has been applied, before its moves are answered.
	Applied func(*Batch)

	seats       atomic.Int64
	wake, ended chan struct{}
	dropped     roster.ClaimIndex[*Occupant]

	mu                  sync.Mutex
	waiting             []*Move
	occupants           map[*Occupant]struct{}
	isInDoubt, isClosed bool

	// These are the goroutine's.
	node                  string
	isKnown, needsRestore bool
}

// Start has the desk work until Close.
func (d *Desk) Start() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.wake, d.ended = make(chan struct{}, 1), make(chan struct{})
	d.occupants, d.node = map[*Occupant]struct{}{}, rand.Text()
	go d.run()
}

// Seats returns how many the board had at the last batch.
func (d *Desk) Seats() int { return int(d.seats.Load()) }

// Doubt tells the desk that the board may have lost some of its writes.
func (d *Desk) Doubt() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.isInDoubt = true
	signal(d.wake)
}

// Close returns when what waits has been applied, or has failed once.
func (d *Desk) Close() {
	d.mu.Lock()
	d.isClosed = true
	d.mu.Unlock()
	signal(d.wake)
	<-d.ended
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// add needs d.mu.
func (d *Desk) add(m *Move) {
	if d.isClosed {
		m.answer(errStopped)
		return
	}
	d.waiting = append(d.waiting, m)
	signal(d.wake)
}

func (m *Move) answer(err error) {
	if m.done != nil {
		m.done <- err
		m.done = nil
	}
}

func (d *Desk) run() {
	defer close(d.ended)
	timer := time.NewTimer(0)
	for {
		select {
		case <-d.wake:
		case <-timer.C:
		}
		b, isLast := d.take()
		err := d.Board.Apply(b)
		switch {
		case err != nil && !b.IsAnswered:
			d.fail(b, err)
			b.Next = Beat / 4
		case b.IsLost:
			d.putBack(b.Moves)
			d.Doubt()
		default:
			d.finish(b, err)
		}
		if isLast && (err != nil || len(b.Moves) == 0) {
			return
		}
		if timer.Stop(); b.Next > 0 {
			timer.Reset(b.Next)
		}
	}
}

func (d *Desk) take() (b *Batch, isLast bool) {
	isDraining := d.IsDraining()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.isInDoubt {
		d.node, d.isKnown, d.needsRestore, d.isInDoubt = rand.Text(), false, true, false
	}
	count := min(len(d.waiting), MaxPage)
	b = &Batch{Node: d.node, IsKnown: d.isKnown, IsDraining: isDraining, Linger: d.Linger, Moves: slices.Clone(d.waiting[:count])}
	clear(d.waiting[:count])
	d.waiting = d.waiting[count:]
	return b, d.isClosed
}

func (d *Desk) putBack(moves []*Move) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.waiting = append(moves, d.waiting...)
}

func (d *Desk) finish(b *Batch, unconfirmed error) {
	d.isKnown = d.isKnown || len(b.Moves) > 0
	d.seats.Store(int64(b.Seats))
	d.Applied(b)
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, m := range b.Moves {
		m.answer(unconfirmed)
	}
	if d.needsRestore {
		d.needsRestore = false
		d.waiting = slices.DeleteFunc(d.waiting, func(m *Move) bool { return m.Kind == Restore })
		for o := range d.occupants {
			for _, room := range o.sortedRooms() {
				d.waiting = append(d.waiting, o.move(Restore, room, o.rooms[room]))
			}
		}
	}
	if len(d.waiting) > 0 || d.isClosed {
		signal(d.wake)
	}
}

// fail answers all who wait. Their entries are withdrawn, and the other moves are tried again.
func (d *Desk) fail(b *Batch, err error) {
	d.putBack(b.Moves)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.waiting = slices.DeleteFunc(d.waiting, func(m *Move) bool {
		m.answer(err)
		return m.Kind <= Keep && m.Room != Online
	})
	refusal, _ := errors.AsType[*protocol.Error](err)
	if len(d.waiting) > maxWaiting {
		d.waiting, d.isInDoubt = nil, true
	} else if refusal == nil || refusal.Uncertain {
		d.isInDoubt = true
	}
}

// Enforce ends the lingering seats of those whose last token the revocations cover.
func (d *Desk) Enforce(revocations []auth.Revocation) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, revocation := range revocations {
		for _, o := range d.dropped.Find(revocation) {
			if d.Revocations.Covers(o.grant) {
				o.leaveAll()
			}
		}
	}
}
