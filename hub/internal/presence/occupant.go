package presence

import (
	"encoding/hex"
	"maps"
	"slices"
	"time"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/hub/internal/roster"
	"github.com/signalhub-go/signalhub/hub/internal/stream"
	"github.com/signalhub-go/signalhub/protocol"
)

var refusals = map[Verdict]error{
	RoomFull:  protocol.Errorf(protocol.CodeLimitExceeded, "The room is full: it may have %d members", MaxMembers),
	BoardFull: protocol.Errorf(protocol.CodeLimitExceeded, "The hub's rooms are full: together they may hold %d clients", MaxSeats),
}

// Occupant is a session, to the desk. Its state is under the desk's lock, and its methods do nothing if it is nil.
type Occupant struct {
	desk          *Desk
	about         event.About
	seat, session string
	attempt       uint32
	rooms         map[string]protocol.Value // with its data
	arrived       chan error                // nil once it has been waited for

	// These are set when it has gone.
	grant *auth.Grant
	keys  roster.Keys
}

// Occupant returns one that is in no room. The holder is zero for a session that cannot resume.
func (d *Desk) Occupant(session string, holder stream.Holder, grant *auth.Grant) *Occupant {
	o := &Occupant{
		desk: d, about: event.AboutActor(grant.Actor, grant.Subject), seat: anonymous + session, session: session,
		attempt: holder.Attempt, rooms: map[string]protocol.Value{},
	}
	if holder != (stream.Holder{}) {
		o.seat = "c" + hex.EncodeToString(holder.Client[:])
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.occupants[o] = struct{}{}
	return o
}

func (o *Occupant) move(kind Kind, room string, data protocol.Value) *Move {
	m := &Move{Kind: kind, Room: room, Address: o.about.Address, Seat: o.seat, Session: o.session, Attempt: o.attempt, Linger: o.desk.Linger, Data: data}
	if kind < Drop {
		about := o.about
		about.Topic = room
		m.About = event.Marshal(about)
	}
	return m
}

// start needs the desk's lock.
func (o *Occupant) start(m *Move) chan error {
	done := make(chan error, 1)
	m.done = done
	o.desk.add(m)
	return done
}

// Arrive enters Online, and does not wait.
func (o *Occupant) Arrive() {
	o.desk.mu.Lock()
	defer o.desk.mu.Unlock()
	o.rooms[Online] = nil
	o.arrived = o.start(o.move(Keep, Online, nil))
}

// AwaitArrival returns when the event of Arrive has its place in the order, or the board has failed. Only the session's reader calls it.
func (o *Occupant) AwaitArrival() {
	if o != nil && o.arrived != nil {
		<-o.arrived // after a failure, the desk goes on trying
		o.arrived = nil
	}
}

// Enter returns when the board has done it.
func (o *Occupant) Enter(room string, data protocol.Value, kind Kind) error {
	d, m := o.desk, o.move(kind, room, data)
	d.mu.Lock()
	before, wasIn := o.rooms[room]
	if err := o.checkRoomFor(wasIn); err != nil {
		d.mu.Unlock()
		return err
	}
	o.rooms[room] = data
	done := o.start(m)
	d.mu.Unlock()

	err := <-done
	if err == nil && m.Verdict == Done {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if o.grant == nil && wasIn {
		o.rooms[room] = before
	} else if o.grant == nil {
		delete(o.rooms, room)
		d.add(o.move(Drop, room, nil)) // in case it was done after all
	}
	if err != nil {
		return err
	}
	return refusals[m.Verdict]
}

func (o *Occupant) checkRoomFor(isIn bool) error {
	count := len(o.rooms)
	if _, isOnline := o.rooms[Online]; isOnline {
		count--
	}
	switch {
	case o.grant != nil:
		return protocol.Errorf(protocol.CodeUnavailable, "The session has ended")
	case !isIn && count >= MaxRooms:
		return protocol.Errorf(protocol.CodeLimitExceeded, "A session may be in %d rooms", MaxRooms)
	}
	return nil
}

// Leave also gives up a seat that an earlier socket of the client has left. After an error, the desk goes on trying.
func (o *Occupant) Leave(room string) error {
	o.desk.mu.Lock()
	delete(o.rooms, room)
	done := o.start(o.move(Leave, room, nil))
	o.desk.mu.Unlock()
	return <-done
}

// Confine is for a new grant. It leaves the rooms that this does not allow, without waiting, and returns them.
func (o *Occupant) Confine(grant *auth.Grant) (lost []string) {
	if o == nil {
		return nil
	}
	o.desk.mu.Lock()
	defer o.desk.mu.Unlock()
	o.about.Subject = grant.Subject
	for room := range o.rooms {
		if room != Online && !grant.Allows(auth.Presence, room) {
			delete(o.rooms, room)
			o.desk.add(o.move(Leave, room, nil))
			lost = append(lost, room)
		}
	}
	return lost
}

// Go is for a session that has ended. Its seats linger, unless the linger is 0 or grant is revoked.
func (o *Occupant) Go(grant *auth.Grant, linger time.Duration) {
	if o == nil {
		return
	}
	d := o.desk
	d.mu.Lock()
	defer d.mu.Unlock()
	if o.grant != nil {
		return
	}
	o.grant = grant
	delete(d.occupants, o)
	if linger == 0 || d.Revocations.Covers(grant) {
		o.leaveAll()
		return
	}
	for room := range o.rooms {
		m := o.move(Drop, room, nil)
		m.Linger = lingerIn(room, linger)
		d.add(m)
	}
	d.dropped.Set(o, &o.keys, grant)
	time.AfterFunc(linger, func() { d.dropped.Set(o, &o.keys) })
}

// lingerIn has an actor go offline after it has left its rooms.
func lingerIn(room string, linger time.Duration) time.Duration {
	if room == Online {
		return linger + time.Millisecond
	}
	return linger
}

// sortedRooms has Online first. It needs the desk's lock.
func (o *Occupant) sortedRooms() []string { return slices.Sorted(maps.Keys(o.rooms)) }

// leaveAll needs the desk's lock.
func (o *Occupant) leaveAll() {
	for _, room := range slices.Backward(o.sortedRooms()) {
		o.desk.add(o.move(Leave, room, nil))
	}
	clear(o.rooms)
}

// Entered returns its rooms, in order.
func (o *Occupant) Entered() []string {
	if o == nil {
		return nil
	}
	o.desk.mu.Lock()
	defer o.desk.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(o.rooms)), func(room string) bool { return room == Online })
}
