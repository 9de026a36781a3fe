package client

import (
	"container/list"
	"context"
	"errors"
	"iter"
)

var errQueueFull = errors.New("too many calls wait for the connection; see Config.MaxQueue")

// callQueue holds the calls that are not settled.
type callQueue struct {
	byID  map[string]*call // links' own too
	order list.List
	next  *list.Element // the first that no link has taken

	unwritten   int // calls that no link has ever taken
	unconfirmed int // tells that are written, and kept

	detached   int           // tells whose callers have returned
	noDetached chan struct{} // says that there may be none left
	tellFailed func(error)   // stands in for those callers
}

func (q *callQueue) add(k *call) {
	q.byID[k.id] = k
	k.place = q.order.PushBack(k)
	if q.next == nil {
		q.next = k.place
	}
	q.unwritten++
}

// all ranges over the application's calls in order. The loop may settle the one that it has.
func (q *callQueue) all() iter.Seq[*call] {
	return func(yield func(*call) bool) {
		for place := q.order.Front(); place != nil; {
			k := place.Value.(*call)
			place = place.Next()
			if !yield(k) {
				return
			}
		}
	}
}

// peek returns the first call that no link has taken, or nil.
func (q *callQueue) peek() *call {
	if q.next == nil {
		return nil
	}
	return q.next.Value.(*call)
}

// take gives l the call that peek has returned.
func (q *callQueue) take(k *call, l *link) {
	q.next = k.place.Next()
	k.link = l
	if !k.wasTaken {
		k.wasTaken = true
		q.unwritten--
	}
}

// keep holds k, which is being written for the first time, for later links.
func (q *callQueue) keep(k *call) {
	k.isKept = true
	k.firstWritten = now()
	if !k.wantsAnswer {
		q.unconfirmed++
		q.detach(k)
	}
}

// detach lets the caller of a tell return, while the tell stays in the queue.
func (q *callQueue) detach(k *call) {
	if !k.isDetached {
		k.isDetached = true
		q.detached++
		close(k.settled)
	}
}

// settle ends k, unless it has ended.
func (q *callQueue) settle(k *call, answer Message, err error) {
	if k.hasEnded {
		return
	}
	k.hasEnded = true
	if q.byID[k.id] == k {
		delete(q.byID, k.id)
	}
	if k.place != nil {
		q.remove(k)
	}
	if !k.isDetached {
		k.answer, k.err = answer, err
		close(k.settled)
		return
	}
	if err != nil {
		q.tellFailed(err)
	}
	q.detached--
	if q.detached == 0 {
		offer(q.noDetached, struct{}{})
	}
}

func (q *callQueue) remove(k *call) {
	if q.next == k.place {
		q.next = q.next.Next()
	}
	q.order.Remove(k.place)
	if !k.wasTaken {
		q.unwritten--
	}
	if k.isKept && !k.wantsAnswer {
		q.unconfirmed--
	}
}

// fail ends k with an error that says whether it may have had an effect.
func (q *callQueue) fail(k *call, cause error) {
	switch {
	case k.place == nil: // its error becomes the cause of others', and must not speak for them
	case k.link != nil || k.isKept:
		cause = unknownOutcome(cause)
	default:
		cause = notSent(cause)
	}
	q.settle(k, Message{}, cause)
}

// failAll fails the application's calls that were made during a login.
func (q *callQueue) failAll(of *login, cause error) {
	for k := range q.all() {
		if k.login == of {
			q.fail(k, cause)
		}
	}
}

// failOrphans fails the calls whose login is over.
func (q *callQueue) failOrphans() {
	for k := range q.all() {
		if k.login.isOver() {
			q.fail(k, context.Cause(k.login.ctx))
		}
	}
}
