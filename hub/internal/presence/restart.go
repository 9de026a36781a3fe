package presence

import (
	"encoding/gob"
	"errors"
	"os"
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/protocol"
)

// maxPause is the longest stop of a single node that counts as a restart. After a longer one, its members leave at once.
const maxPause = 2 * time.Minute

// saved is a gob. Nothing in it outlives maxPause, so another format needs no migration.
type saved struct {
	At      time.Time
	Members []savedMember
}

type savedMember struct {
	Change
	About protocol.Value
	Seats []savedSeat
}

type savedSeat struct {
	ID      string
	Attempt uint32
	Linger  time.Duration
}

// Save writes the seats, which all linger by now, to a file. It makes none if there are none.
func (l *Local) Save(path string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := saved{At: time.Now()}
	for room, r := range l.rooms {
		for _, m := range r.members {
			member := savedMember{Change: Change{room, m.Member}, About: m.about}
			for _, s := range m.seats {
				member.Seats = append(member.Seats, savedSeat{s.id, s.attempt, s.linger})
			}
			all.Members = append(all.Members, member)
		}
	}
	if len(all.Members) == 0 {
		return nil
	}
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(gob.NewEncoder(file).Encode(all), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return os.Rename(file.Name(), path)
}

// Load has the seats in a file linger anew. It removes the file, which a crash would leave outdated.
func (l *Local) Load(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	var all saved
	if err := errors.Join(gob.NewDecoder(file).Decode(&all), file.Close(), os.Remove(path)); err != nil {
		return err
	}
	for _, m := range all.Members {
		for i := range m.Seats {
			if time.Since(all.At) > maxPause {
				m.Seats[i].Linger = 0
			}
		}
		l.restore(m, false)
	}
	return nil
}

// Recall has a member linger whose coming a backend was told of before a crash, so that it is told of its going too.
func (l *Local) Recall(came event.Event, linger time.Duration) {
	m := savedMember{About: came.Data, Seats: []savedSeat{{ID: anonymous, Linger: linger}}}
	m.Member = Member{Address: came.Address, Since: time.Now().UnixMilli()}
	if m.Room = string(came.Data.Get("topic").Text()); m.Room != Online {
		m.About = event.Marshal(event.About{
			Address: came.Address, Actor: came.Address.Path(), Subject: string(came.Data.Get("sub").Text()), Topic: m.Room,
		})
		m.Data = event.Marshal(came.Data.Get("data"))
	}
	l.restore(m, true)
}

func (l *Local) restore(m savedMember, isDated bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.member(m.Room, m.Address) != nil || len(m.Seats) == 0 || !m.About.IsObject() {
		return
	}
	member := l.admit(m.Room, m.Member, m.About)
	member.isDated = isDated
	for _, s := range m.Seats {
		restored := l.addSeat(member, s.ID)
		restored.attempt = s.Attempt
		l.drop(restored, lingerIn(m.Room, s.Linger))
	}
}
