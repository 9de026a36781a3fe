// Package presence knows who is in which room.
//
// A Board holds the truth: Local for a single node, and presence.lua in package cluster.
// An actor is a member of a room while it has a seat there. Each client has a seat of its
// own, which a later socket of that client takes over, and which lingers after a drop. A
// node writes to the board through its Desk, and reads it for its watchers through its View.
package presence

import (
	"slices"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/protocol"
)

// The limits. The script in package cluster is given those that it needs.
const (
	MaxData    = 1024    // bytes of JSON
	MaxMembers = 10_000  // of one room
	MaxSeats   = 500_000 // in all rooms but Online
	MaxRooms   = 100     // that a session is in, and that it watches
	MaxLog     = 16_384  // changes that a board keeps for views
	MaxPage    = 1024    // moves, expired seats, members or changes in one call
)

const (
	// Beat is how often a node of a cluster renews its lease.
	Beat = time.Second
	// Lease is how long after its last beat a node's seats begin to linger.
	Lease = 5 * time.Second
)

// Online is the room that every session is in, if anybody wants to know. It cannot be listed.
const Online = ""

// anonymous starts the seat of a client that cannot resume, so that its next socket is not known to be its.
const anonymous = "a"

// Kind is what a Move does. The script has the same numbers.
type Kind uint8

// The kinds.
const (
	Enter   Kind = iota
	Keep         // is Enter, but a member's data stays
	Restore      // is Keep for a seat that was granted before, and passes the limits
	Drop         // the seat lingers, if the session still has it
	Leave
)

// Verdict is what has become of a Move. The script has the same numbers.
type Verdict uint8

// The verdicts.
const (
	Done Verdict = iota
	RoomFull
	BoardFull
)

// Move changes a seat, unless a later attempt of its client has it.
type Move struct {
	Kind          Kind
	Room          string
	Address       protocol.Address
	Seat, Session string
	Attempt       uint32
	Linger        time.Duration
	About, Data   protocol.Value // About is an event.About

	Verdict Verdict
	done    chan error // if somebody waits
}

// Batch is one call of a board. It also renews the node's lease, and ends what has expired.
type Batch struct {
	Node       string
	IsKnown    bool // the board should have the node already
	IsDraining bool
	Linger     time.Duration
	Moves      []*Move

	// IsAnswered says that the results below hold, even beside an error: no replica has confirmed them.
	IsAnswered bool
	// IsLost says that the node's lease had ended, and that nothing was done.
	IsLost  bool
	Events  []event.Event
	Dropped int           // events for which the webhook's queue had no room
	Next    time.Duration // until the board wants the next call; 0 for never
	Seats   int           // that count against MaxSeats
}

// Adds reports whether b may need room in a store.
func (b *Batch) Adds() bool {
	return slices.ContainsFunc(b.Moves, func(m *Move) bool { return m.Kind == Enter && m.Room != Online })
}

// Member is an actor in a room.
type Member struct {
	Address protocol.Address `json:"address"`
	Data    protocol.Value   `json:"data"`
	Since   int64            `json:"since"` // epoch ms
}

// Change is a member as it has become. Its data is nil if it has left.
type Change struct {
	Room string
	Member
}

// Log is the changes that follow a cursor.
type Log struct {
	Changes []Change
	Cursor  uint64
	// IsBroken says that the board cannot go on from the cursor. Cursor is then its latest.
	IsBroken bool
}

// Reader is the side of a board that may be called at any time. Its errors are of type *protocol.Error.
type Reader interface {
	// Members returns up to limit of them, by address.
	Members(room string, after protocol.Address, limit int) ([]Member, error)
	// Changes returns up to MaxPage of them. A cursor of 0 gives a broken log.
	Changes(cursor uint64) (Log, error)
}

// Board keeps the seats of a node or of a cluster.
type Board interface {
	Reader
	// Apply has one caller at a time.
	Apply(*Batch) error
}

// eventOf returns the event of a member that has come or gone.
func eventOf(hasCome bool, room string, address protocol.Address, about, data protocol.Value) event.Event {
	e, came := event.Event{Type: event.Offline, Address: address, Topic: room, Data: about}, event.Online
	if room != Online {
		e.Type, came = event.Left, event.Entered
		e.Data = slices.Concat(about[:len(about)-1], []byte(`,"data":`), data, []byte("}"))
	}
	if hasCome {
		e.Type = came
	}
	return e
}
