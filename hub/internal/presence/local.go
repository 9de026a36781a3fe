package presence

import (
	"bytes"
	"container/heap"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// Local is the Board of a single node. The zero value is empty.
type Local struct {
	mu        sync.Mutex
	rooms     map[string]*localRoom
	seats     int
	lingering lingering
	log       []Change
	logged    uint64 // changes so far
}

type localRoom struct {
	members map[protocol.Address]*localMember
	order   []protocol.Address // nil until it is needed again
}

type localMember struct {
	Member
	room      string
	about     protocol.Value
	seats     map[string]*seat
	unclaimed map[*seat]struct{} // the anonymous seats that linger
	isDated   bool               // its data may have changed since it was stored
}

type seat struct {
	member      *localMember
	id, session string
	attempt     uint32
	linger      time.Duration
	until       time.Time
	place       int // among the lingering, or -1
}

// Apply implements Board.
func (l *Local) Apply(b *Batch) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, m := range b.Moves {
		s := l.member(m.Room, m.Address).seat(m.Seat)
		switch {
		case s != nil && s.attempt > m.Attempt:
		case m.Kind < Drop:
			l.enter(b, m, s)
		case s != nil && m.Kind == Leave:
			l.remove(b, s)
		case s != nil && s.session == m.Session:
			l.drop(s, m.Linger)
		}
	}
	// Nobody can come back to a node that drains, so its time does not count.
	for ended := 0; len(l.lingering) > 0 && !b.IsDraining && b.Next == 0; ended++ {
		if wait := time.Until(l.lingering[0].until); wait > 0 || ended == MaxPage {
			b.Next = max(wait, 1)
		} else {
			l.remove(b, l.lingering[0])
		}
	}
	b.Seats = l.seats
	return nil
}

func (l *Local) member(room string, address protocol.Address) *localMember {
	if r := l.rooms[room]; r != nil {
		return r.members[address]
	}
	return nil
}

func (m *localMember) seat(id string) *seat {
	if m == nil {
		return nil
	}
	return m.seats[id]
}

func (l *Local) judge(m *Move, isMember, isSeated bool) Verdict {
	switch room := l.rooms[m.Room]; {
	case isSeated || m.Room == Online || m.Kind == Restore:
	case !isMember && room != nil && len(room.members) >= MaxMembers:
		return RoomFull
	case l.seats >= MaxSeats:
		return BoardFull
	}
	return Done
}

func (l *Local) enter(b *Batch, m *Move, s *seat) {
	member := l.member(m.Room, m.Address)
	if m.Verdict = l.judge(m, member != nil, s != nil); m.Verdict != Done {
		return
	}
	if member == nil {
		member = l.admit(m.Room, Member{m.Address, m.Data, time.Now().UnixMilli()}, m.About)
		b.Events = append(b.Events, eventOf(true, m.Room, m.Address, m.About, m.Data))
	} else if (m.Kind == Enter || member.isDated) && !bytes.Equal(member.Data, m.Data) {
		member.Data = m.Data
		l.record(m.Room, member.Member)
	}
	member.isDated = false
	if s == nil {
		s = l.addSeat(member, m.Seat)
		for earlier := range member.unclaimed { // one of which was most likely this client's
			l.remove(b, earlier)
			break
		}
	}
	l.stopLingering(s)
	s.session, s.attempt = m.Session, m.Attempt
}

func (l *Local) admit(room string, m Member, about protocol.Value) *localMember {
	if l.rooms == nil {
		l.rooms = map[string]*localRoom{}
	}
	if l.rooms[room] == nil {
		l.rooms[room] = &localRoom{members: map[protocol.Address]*localMember{}}
	}
	member, r := &localMember{Member: m, room: room, about: about, seats: map[string]*seat{}}, l.rooms[room]
	r.members[m.Address], r.order = member, nil
	l.record(room, m)
	return member
}

func (l *Local) addSeat(member *localMember, id string) *seat {
	s := &seat{member: member, id: id, place: -1}
	member.seats[id] = s
	if member.room != Online {
		l.seats++
	}
	return s
}

func (l *Local) drop(s *seat, linger time.Duration) {
	l.stopLingering(s)
	s.linger, s.until = linger, time.Now().Add(linger)
	heap.Push(&l.lingering, s)
	if member := s.member; strings.HasPrefix(s.id, anonymous) {
		if member.unclaimed == nil {
			member.unclaimed = map[*seat]struct{}{}
		}
		member.unclaimed[s] = struct{}{}
	}
}

func (l *Local) stopLingering(s *seat) {
	if s.place >= 0 {
		heap.Remove(&l.lingering, s.place)
		delete(s.member.unclaimed, s)
	}
}

func (l *Local) remove(b *Batch, s *seat) {
	member := s.member
	l.stopLingering(s)
	delete(member.seats, s.id)
	if member.room != Online {
		l.seats--
	}
	if len(member.seats) > 0 {
		return
	}
	r := l.rooms[member.room]
	delete(r.members, member.Address)
	if r.order = nil; len(r.members) == 0 {
		delete(l.rooms, member.room)
	}
	l.record(member.room, Member{Address: member.Address})
	b.Events = append(b.Events, eventOf(false, member.room, member.Address, member.about, member.Data))
}

func (l *Local) record(room string, m Member) {
	if room != Online {
		l.log = append(l.log[max(0, len(l.log)+1-MaxLog):], Change{room, m})
		l.logged++
	}
}

// Members implements Reader.
func (l *Local) Members(room string, after protocol.Address, limit int) (members []Member, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.rooms[room]
	if r == nil {
		return nil, nil
	}
	if r.order == nil {
		r.order = slices.Sorted(maps.Keys(r.members))
	}
	start, _ := slices.BinarySearch(r.order, after+"\x00")
	for _, address := range r.order[start:min(start+limit, len(r.order))] {
		members = append(members, r.members[address].Member)
	}
	return members, nil
}

// Changes implements Reader, for one view: it forgets what that has been given.
func (l *Local) Changes(cursor uint64) (Log, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	top := l.logged + 1
	if cursor == 0 || top-cursor > uint64(len(l.log)) {
		l.log = nil
		return Log{Cursor: top, IsBroken: true}, nil
	}
	unread := l.log[len(l.log)-int(top-cursor):]
	count := min(len(unread), MaxPage)
	l.log = unread[count:]
	return Log{Changes: unread[:count], Cursor: cursor + uint64(count)}, nil
}

// lingering is a heap of seats, by their end.
type lingering []*seat

func (h lingering) Len() int           { return len(h) }
func (h lingering) Less(i, j int) bool { return h[i].until.Before(h[j].until) }

func (h lingering) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].place, h[j].place = i, j
}

func (h *lingering) Push(item any) {
	s := item.(*seat)
	s.place = len(*h)
	*h = append(*h, s)
}

func (h *lingering) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	(*h)[last], *h, s.place = nil, (*h)[:last], -1
	return s
}
