package mail

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/stored"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// A session has so much of one mailbox unacknowledged at most.
	windowLetters = 256
	windowBytes   = 2 << 20
	// suspectTime is how long a letter that may have killed a client has the window to itself.
	suspectTime = time.Second
	retryWait   = 500 * time.Millisecond
	// stuckPoll is how often a full window is checked for letters that have gone by other means.
	stuckPoll = 2 * time.Second
)

// reader is a session's place in one mailbox. All of it is under the Recipient's lock, and
// its methods do nothing on nil.
//
// A client that dies of a letter says nothing, so a new client starts with care: it takes
// one letter, and if that has been handed out before, the store counts an attempt against
// it. The acknowledgements of innocent letters die with a client too. So from the second
// attempt on, the repeats come one at a time, until the guilty one is alone in the count
// and the store puts it off.
type reader struct {
	*Recipient
	address protocol.Address

	hasBegun bool
	cursor   uint64
	repeats  uint64         // letters up to here had been handed out when it began
	inFlight map[uint64]int // their sizes
	bytes    int
	later    map[uint64]time.Time // letters that are put off, and when they are due
	nextDue  time.Time            // none of those is due before

	hasNews   bool // there may be letters after the cursor
	isBusy    bool // with a Take, or a wait for the outbox
	hasEnded  bool
	isCareful bool
	isAlert   bool      // it has met a letter that has been blamed twice
	notBefore time.Time // ends the wait for a suspect, or after an error
	timer     *time.Timer
	timerAt   time.Time
}

func (d *reader) wake() {
	if d != nil {
		d.hasNews = true
		d.advance()
	}
}

func (d *reader) end() {
	if d == nil {
		return
	}
	d.hasEnded = true
	if d.isBusy {
		d.ending++
	}
	delete(d.readers, d.address)
	if d.timer != nil {
		d.timer.Stop()
	}
}

func (d *reader) release(numbers []uint64) {
	if d == nil {
		return
	}
	for _, number := range numbers {
		d.bytes -= d.inFlight[number]
		delete(d.inFlight, number)
		delete(d.later, number)
	}
	if len(d.inFlight) == 0 {
		d.inFlight = nil // a window's worth of buckets is too much for an idle session
		d.notBefore = time.Time{}
	}
	d.advance()
}

func (d *reader) putOff(letter stored.Letter) {
	if letter.Number > d.cursor { // the reading will come to it
		return
	}
	due := time.Now().Add(letter.Wait)
	if len(d.later) == 0 {
		d.later = map[uint64]time.Time{}
		d.nextDue = due
	}
	d.later[letter.Number] = due
	d.nextDue = earlier(d.nextDue, due)
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

// advance starts the next Take if there is a reason and room for one, and otherwise sets the timer.
func (d *reader) advance() {
	if d.isBusy || d.hasEnded || d.isPaused || d.ending > 0 {
		return
	}
	now := time.Now()
	count, size := windowLetters-len(d.inFlight), windowBytes-d.bytes
	switch {
	case now.Before(d.notBefore):
		d.ringBy(d.notBefore)
	case count <= 0 || size <= 0:
		d.ringBy(now.Add(stuckPoll))
	case d.hasNews || len(d.later) > 0 && !now.Before(d.nextDue):
		d.isCareful = d.isCareful && len(d.inFlight) == 0
		if d.isCareful {
			count = 1
		}
		d.take(&stored.Take{Again: d.due(now), Count: count, Size: size, Blames: d.isCareful})
	default:
		if len(d.later) > 0 {
			d.ringBy(d.nextDue)
		}
		if poll := d.office.Poll; poll > 0 {
			d.ringBy(now.Add(poll/2 + rand.N(poll)))
		}
	}
}

func (d *reader) ringBy(at time.Time) {
	switch {
	case !d.timerAt.IsZero() && !d.timerAt.After(at):
		return
	case d.timer == nil:
		d.timer = time.AfterFunc(time.Until(at), d.ring)
	default:
		d.timer.Reset(time.Until(at))
	}
	d.timerAt = at
}

func (d *reader) ring() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.timerAt = time.Time{}
	if isStuck := len(d.inFlight) >= windowLetters || d.bytes >= windowBytes; isStuck && !d.isBusy && !d.hasEnded {
		d.take(&stored.Take{}) // which tells where the mailbox starts now
	} else {
		d.wake()
	}
}

// due returns the oldest of the letters whose time has come. They may be more than the window
// has room for, so that those that others have settled are found in few Takes.
func (d *reader) due(now time.Time) (numbers []uint64) {
	const count = windowLetters
	if len(d.later) == 0 || now.Before(d.nextDue) {
		return nil
	}
	d.nextDue = now.Add(stored.MaxDelay)
	for number, due := range d.later {
		if now.Before(due) {
			d.nextDue = earlier(d.nextDue, due)
		} else {
			numbers = append(numbers, number)
		}
	}
	if len(numbers) > count {
		d.nextDue = now
	}
	slices.Sort(numbers)
	return numbers[:min(len(numbers), count)]
}

func (d *reader) take(op *stored.Take) {
	op.Address = string(d.address)
	op.After = d.cursor
	d.isBusy = true
	d.hasNews = false
	d.office.Queue.Add(stored.Task{Op: op, Done: func(err error) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.rest()
		switch {
		case d.hasEnded:
		case err != nil:
			d.hasNews = true
			d.nextDue = time.Time{}
			d.notBefore = time.Now().Add(retryWait)
		default:
			d.took(op)
		}
		d.advance()
	}})
}

func (d *reader) took(op *stored.Take) {
	if !d.hasBegun && op.First == 0 && !d.hasNews && d.office.Rules.Find(d.address.Path()) == nil {
		d.end() // no rule has left anything here
		return
	}
	if !d.hasBegun {
		d.hasBegun = true
		d.repeats = op.Offered
	}
	d.forgetBefore(op.First)
	d.hasNews = d.hasNews || op.HasMore
	d.cursor = op.Cursor
	for _, number := range op.Again {
		delete(d.later, number)
	}
	d.hand(op)
	if op.Blames {
		d.weigh(op.Letters)
	}
}

// forgetBefore frees the window of letters that others have settled, or that have expired or been erased.
func (d *reader) forgetBefore(first uint64) {
	isGone := func(number uint64) bool { return first == 0 || number < first }
	maps.DeleteFunc(d.inFlight, func(number uint64, size int) bool {
		if isGone(number) {
			d.bytes -= size
		}
		return isGone(number)
	})
}

// hand puts the letters into the outbox. Those that find no room are taken again once it is empty.
func (d *reader) hand(op *stored.Take) {
	tail, handed, repeats := d.address.Tail(), 0, 0
	for _, letter := range op.Letters {
		isRepeat := letter.Number <= max(d.repeats, op.After) || letter.Attempts > 0
		switch {
		case letter.Head == nil || d.isBusy && letter.Number <= op.After:
			d.putOff(letter)
		case d.isBusy:
		case d.session.Offer(d.frame(letter, tail, isRepeat)):
			if d.inFlight == nil {
				d.inFlight = map[uint64]int{}
			}
			d.bytes += len(letter.Head) - d.inFlight[letter.Number]
			d.inFlight[letter.Number] = len(letter.Head)
			handed++
			if isRepeat {
				repeats++
			}
		default:
			d.cursor = max(op.After, letter.Number-1)
			d.putOff(letter)
			d.isBusy = true
			go d.awaitRoom()
		}
	}
	d.office.Handed(handed, repeats)
}

func (d *reader) awaitRoom() {
	if d.session.AwaitRoom() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.rest()
		d.wake()
	}
}

// rest ends isBusy.
func (d *reader) rest() {
	d.isBusy = false
	if d.hasEnded {
		d.ending--
		for _, other := range d.readers {
			other.advance()
		}
	}
}

// weigh decides after a careful Take whether the next must be careful too.
func (d *reader) weigh(letters []stored.Letter) {
	i := slices.IndexFunc(letters, func(l stored.Letter) bool { return l.Head != nil })
	if i < 0 {
		d.isCareful = d.hasNews
		return
	}
	suspect := letters[i]
	if suspect.Attempts > stored.FreeAttempts {
		d.office.PutOff(d.address, letters[i:i+1])
	}
	d.isAlert = d.isAlert || suspect.Attempts >= stored.FreeAttempts
	d.isCareful = d.isAlert && suspect.Number <= d.repeats
	if d.isCareful {
		d.notBefore = time.Now().Add(suspectTime)
	}
}
