package cluster_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/cluster"
	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
	"github.com/signalhub-go/signalhub/hub/internal/presence"
	"github.com/signalhub-go/signalhub/hub/internal/stored"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

type redisBoard struct {
	presence.Reader
	store stored.Store
}

func (r redisBoard) Apply(b *presence.Batch) error {
	_, err := r.store.Commit([]stored.Op{&stored.Seats{Batch: b}}, stored.Terms{Budget: 1 << 30}.Room())
	return err
}

func bothBoards(t *testing.T) []presence.Board {
	node := rig.Must(cluster.New(cluster.Config{Redis: rueidis.MustParseURL(rig.StartRedis(t).URL())}))
	t.Cleanup(node.Close)
	hubtest.Start(t, hub.Config{Cluster: node})
	store := node.KeptForTest()
	return []presence.Board{new(presence.Local), redisBoard{store.(presence.Reader), store}}
}

func moveOf(kind presence.Kind, room string, actor int, seat string) *presence.Move {
	about := event.AboutActor(fmt.Sprint("é/", actor), "sub")
	return &presence.Move{
		Kind: kind, Room: room, Address: about.Address, Seat: seat, Session: seat, Linger: time.Hour, About: event.Marshal(about), Data: protocol.Value("0"),
	}
}

func TestBoardInRedisAgreesWithTheLocalOne(t *testing.T) {
	t.Parallel()
	var records [2][]string
	for i, board := range bothBoards(t) {
		random := rand.New(rand.NewPCG(16, 1))
		note := func(things ...any) { records[i] = append(records[i], fmt.Sprintf("%s", things)) }
		rig.Equal(t, board.Apply(&presence.Batch{Node: "n", Moves: []*presence.Move{moveOf(presence.Enter, "first", 0, "c")}}), nil)
		log := rig.Must(board.Changes(0))
		for range 400 {
			b := &presence.Batch{Node: "n", Linger: time.Hour}
			for range random.IntN(6) {
				m := moveOf(presence.Kind(random.IntN(5)), []string{presence.Online, "a", "ab"}[random.IntN(3)], random.IntN(4), []string{"a1", "c1", "c2"}[random.IntN(3)])
				m.Attempt, m.Session, m.Data = uint32(random.IntN(2)), fmt.Sprint(random.IntN(2)), fmt.Append(nil, random.IntN(3))
				b.Moves = append(b.Moves, m)
			}
			rig.Equal(t, board.Apply(b), nil)
			note(b.Events, fmt.Sprint(b.Seats))
			log = rig.Must(board.Changes(log.Cursor))
			for _, c := range log.Changes {
				note(c.Room, c.Address, []byte(c.Data))
			}
			for _, m := range rig.Must(board.Members("a", "@(é/0)", 2)) {
				note(m.Address, []byte(m.Data))
			}
		}
	}
	for i, want := range records[0] {
		rig.Equal(t, records[1][i], want)
	}
	rig.Equal(t, len(records[1]), max(len(records[0]), 800))
}

func TestFullRoomRefusesOnlyNewMembers(t *testing.T) {
	t.Parallel()
	for _, board := range bothBoards(t) {
		for start := 0; start < presence.MaxMembers; start += 1000 {
			b := &presence.Batch{Node: "n"}
			for actor := range 1000 {
				b.Moves = append(b.Moves, moveOf(presence.Enter, "room", start+actor, "c1"))
			}
			rig.Equal(t, board.Apply(b), nil)
		}
		b := &presence.Batch{Node: "n", Moves: []*presence.Move{
			moveOf(presence.Enter, "room", -1, "c1"), moveOf(presence.Enter, "room", 0, "c2"), moveOf(presence.Enter, "room2", -1, "c1"),
		}}
		rig.Equal(t, board.Apply(b), nil)
		rig.Equal(t, fmt.Sprint(b.Moves[0].Verdict, b.Moves[1].Verdict, b.Moves[2].Verdict), fmt.Sprint(presence.RoomFull, presence.Done, presence.Done))
	}
}
