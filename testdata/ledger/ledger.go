package ledger

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// Ledger writes a Record as things happen. It is safe for concurrent use.
type Ledger struct {
	began time.Time

	mu     sync.Mutex
	record Record
}

// New returns an empty Ledger.
func New() *Ledger {
	return &Ledger{began: time.Now(), record: Record{
		Listening: map[Feed]time.Duration{},
		Received:  map[Feed][]int{},
		Revoked:   map[string]time.Duration{},
	}}
}

func (l *Ledger) write(entry func(r *Record, now time.Duration)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry(&l.record, time.Since(l.began))
}

// Call comes before a call, and returns the number for its message to carry.
func (l *Ledger) Call(sender string, stream Stream) (number int) {
	l.write(func(r *Record, now time.Duration) {
		number = len(r.Calls)
		r.Calls = append(r.Calls, Call{Sender: sender, Stream: stream, Answer: Answer{Outcome: Unanswered}, Called: now})
	})
	return number
}

// Answer comes after the call has returned.
func (l *Ledger) Answer(number int, answer Answer) {
	l.write(func(r *Record, now time.Duration) {
		r.Calls[number].Answer = answer
		r.Calls[number].Answered = now
	})
}

// FailTell notes that one of the sender's tells has failed.
func (l *Ledger) FailTell(sender string, answer Answer) {
	l.write(func(r *Record, now time.Duration) {
		r.FailedTells = append(r.FailedTells, FailedTell{sender, answer, now})
	})
}

// Listen comes after the hub has agreed. The feed is owed all that is called later.
func (l *Ledger) Listen(feed Feed) {
	l.write(func(r *Record, now time.Duration) { r.Listening[feed] = now })
}

// Receive notes that the application has got a message.
func (l *Ledger) Receive(feed Feed, number int) {
	l.write(func(r *Record, _ time.Duration) { r.Received[feed] = append(r.Received[feed], number) })
}

// Gap notes that the application has been told of a gap.
func (l *Ledger) Gap(feed Feed, reason string) {
	l.write(func(r *Record, now time.Duration) { r.Gaps = append(r.Gaps, Gap{feed, reason, now}) })
}

// Revoke comes before a client's login is revoked.
func (l *Ledger) Revoke(client string) {
	l.write(func(r *Record, now time.Duration) { r.Revoked[client] = now })
}

// Permit comes before the fault. It sets the cause's From.
func (l *Ledger) Permit(cause Cause) {
	l.write(func(r *Record, now time.Duration) {
		cause.From = now
		r.Causes = append(r.Causes, cause)
	})
}

// Record returns what has been written so far. Later entries do not change it.
func (l *Ledger) Record() *Record {
	l.mu.Lock()
	defer l.mu.Unlock()
	record := l.record
	record.Calls = slices.Clone(record.Calls)
	record.Listening = maps.Clone(record.Listening)
	record.Received = maps.Clone(record.Received)
	record.Revoked = maps.Clone(record.Revoked)
	return &record
}
