package tail

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/fleet"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// maxTails is how many a node serves, and maxRelays to how many of other nodes it contributes.
	maxTails  = 16
	maxRelays = 64
	// maxWaiting is how many lines a tap keeps for its reader.
	maxWaiting = 4096
	maxNotices = 256
)

var errTooMany = protocol.Errorf(protocol.CodeUnavailable, "This node serves %d tails already", maxTails)

// Taps are those of one node.
type Taps struct {
	fleet *fleet.Fleet
	isOn  *atomic.Bool
	all   atomic.Pointer[[]*tap]
	lost  atomic.Int64

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex
	tails  int
	relays map[string]*relay // by where they reply
}

// New returns Taps that keep isOn true while there is one. Close must follow.
func New(f *fleet.Fleet, isOn *atomic.Bool) *Taps {
	ts := &Taps{fleet: f, isOn: isOn, relays: map[string]*relay{}}
	ts.all.Store(new([]*tap))
	ts.ctx, ts.stop = context.WithCancel(context.Background())
	f.Handle(requestKind, ts.serve)
	return ts
}

// Close ends all tails, once they have been given what waits.
func (ts *Taps) Close() {
	ts.mu.Lock()
	ts.stop()
	ts.mu.Unlock()
	ts.running.Wait()
}

// IsOn reports whether a line is worth making.
func (ts *Taps) IsOn() bool { return ts.isOn.Load() }

// Count returns the number of taps.
func (ts *Taps) Count() int { return len(*ts.all.Load()) }

// Lost returns the lines that readers on this node have been told they lost.
func (ts *Taps) Lost() int64 { return ts.lost.Load() }

// Wants reports whether Add would keep l, of which only the event and the names count.
func (ts *Taps) Wants(l *Line) bool {
	return slices.ContainsFunc(*ts.all.Load(), func(t *tap) bool { return t.filter.wants(l) })
}

// Add stamps l, and gives it to the taps that want it. It does not block.
func (ts *Taps) Add(l Line) {
	l.Time, l.Node = time.Now().UnixMilli(), ts.fleet.Self.Name
	clipped := l
	clipped.clip()
	for _, t := range *ts.all.Load() {
		if t.filter.wants(&l) {
			t.add(clipped)
		}
	}
}

// open needs ts.mu.
func (ts *Taps) open(filter Filter) *tap {
	t := &tap{filter: filter, node: ts.fleet.Self.Name, stirred: make(chan struct{}, 1)}
	ts.all.Store(new(append(slices.Clone(*ts.all.Load()), t)))
	ts.isOn.Store(true)
	return t
}

// shut needs ts.mu.
func (ts *Taps) shut(t *tap) {
	ts.all.Store(new(slices.DeleteFunc(slices.Clone(*ts.all.Load()), func(other *tap) bool { return other == t })))
	ts.isOn.Store(ts.Count() > 0)
}

type tap struct {
	filter  Filter
	node    string
	stirred chan struct{}

	mu    sync.Mutex
	lines []Line
	lost  int // after those
}

func (t *tap) add(lines ...Line) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, l := range lines {
		if len(t.lines) < maxWaiting {
			t.lines = append(t.lines, l)
		} else {
			t.lost += l.weight()
		}
	}
	t.stir()
}

// addNotice has room of its own, as a line about the tail itself matters most when others are lost.
func (t *tap) addNotice(l Line) (isKept bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if isKept = len(t.lines) < maxWaiting+maxNotices; isKept {
		t.lines = append(t.lines, l)
		t.stir()
	}
	return isKept
}

func (t *tap) stir() {
	select {
	case t.stirred <- struct{}{}:
	default:
	}
}

func (t *tap) take() []Line {
	t.mu.Lock()
	defer t.mu.Unlock()
	lines := t.lines
	if t.lost > 0 {
		lines = append(lines, lostLine(t.node, t.lost, "They came faster than they were read"))
	}
	t.lines, t.lost = nil, 0
	return lines
}

func lostLine(node string, count int, reason string) Line {
	return Line{Time: time.Now().UnixMilli(), Node: node, Event: eventLost, Count: &count, Reason: reason}
}
