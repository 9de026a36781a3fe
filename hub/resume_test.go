package hub_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func shutDown(w *hubtest.World) { _ = w.Hubs[0].Shutdown(context.Background()) }

func sendNote(t *testing.T, w *hubtest.World, n int) {
	t.Helper()
	rig.Equal(t, w.Hubs[0].Send(t.Context(), "@(alice)", hub.Message{Type: "note", Data: n}), nil)
}

func TestRestartsLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := hub.Config{ResumeFile: filepath.Join(t.TempDir(), "resume.dat")}
		w, alice := hubtest.Start(t, config), hubtest.NewResumer("alice")
		alice.Connect(w)
		alice.Tell(protocol.TypeSend, object{"to": "@(alice)", "type": "note", "data": 0}, object{"id": "m.1"})
		synctest.Wait()
		for n := 1; n <= 3; n++ { // what is sent before she is back is kept too
			shutDown(w)
			rig.Equal(t, fmt.Sprint(w.Hubs[0].Send(t.Context(), "@(alice)", hub.Message{Type: "late"})), "unavailable: The hub is shutting down")
			time.Sleep(10 * time.Second)
			w = hubtest.Start(t, config)
			sendNote(t, w, n)
		}
		rig.Equal(t, alice.Connect(w), nil)
		for n := range 4 {
			rig.Equal[any](t, alice.Take("note").Payload, float64(n))
		}
		alice.Ask(protocol.TypeSend, object{"to": "@(alice)", "type": "note"}, object{"id": "m.1", "resentAfter": 30_000})
		rig.Equal(t, alice.Take(protocol.TypeDeliveryAck).Field("duplicate"), true)
	})
}

func TestFileThatIsNotTheLatestGivesAGap(t *testing.T) {
	for name, spoil := range map[string]func(latest, older []byte) []byte{
		"an older copy": func(_, older []byte) []byte { return older },
		"cut off":       func(latest, _ []byte) []byte { return latest[:len(latest)-1] },
		"changed":       func(latest, _ []byte) []byte { latest[len(latest)/2]++; return latest },
		"foreign":       func(_, _ []byte) []byte { return []byte("SQLite format 3") },
		"empty":         func(_, _ []byte) []byte { return nil },
	} {
		synctest.Test(t, func(t *testing.T) {
			config := hub.Config{ResumeFile: filepath.Join(t.TempDir(), "resume.dat")}
			alice := hubtest.NewResumer("alice")
			var files [2][]byte
			for i := range files {
				w := hubtest.Start(t, config)
				alice.Connect(w)
				sendNote(t, w, i)
				alice.Take("note")
				shutDown(w)
				files[i] = rig.Must(os.ReadFile(config.ResumeFile))
			}
			rig.Equal(t, os.WriteFile(config.ResumeFile, spoil(files[1], files[0]), 0o600), nil)
			w := hubtest.Start(t, config)
			_ = w.Hubs[0].Send(t.Context(), "@(alice)", hub.Message{Type: "takes the number of the last note"})
			if alice.Connect(w) == nil {
				t.Errorf("%s: no gap", name)
			}
			rig.Equal(t, w.Logs.FilterMessage("resume_file").Len(), 1)
			rig.Equal(t, w.Logs.FilterField(zap.String("status", "failure")).Len() == 0, name == "an older copy")
		})
	}
}

func TestResentMessagesArePacedAndNotRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{MessageRate: 10}})
		alice, bob, start := hubtest.NewResumer("alice"), w.Connect("bob"), time.Now()
		alice.Connect(w)
		for n := range 100 {
			alice.Tell(protocol.TypeSend, object{"to": "@(bob)", "type": fmt.Sprint(n)}, object{"resentAfter": 0})
		}
		alice.Ask(protocol.TypeConfirm, nil)
		alice.Take(protocol.TypeConfirmed)
		for n := range 100 {
			bob.Expect(fmt.Sprint(n))
		}
		rig.Equal(t, time.Since(start) > 8*time.Second, true)
	})
}

func TestForgottenIDsMakeAResendUncertain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 64 << 10
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{ResumeBudget: budget}})
		alice := hubtest.NewResumer("alice")
		alice.Connect(w)
		for n := range 500 {
			time.Sleep(10 * time.Millisecond)
			alice.Ask(protocol.TypePublish, object{"topic": fmt.Sprint(n), "type": "n"}, object{"id": fmt.Sprint("m.", n+1)})
			alice.Take(protocol.TypePublished)
			rig.Equal(t, w.Metric("signalhub_resume_bytes") < budget, true)
		}
		alice.Connect(w)
		alice.Ask(protocol.TypePublish, object{"topic": "0", "type": "n"}, object{"id": "m.1", "resentAfter": 4990})
		rig.Equal(t, alice.Take(protocol.TypeError).Field("code"), "uncertain")
	})
}

func TestClientThatDropsOverAndOverCostsOthersNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 256 << 10
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{ResumeBudget: budget}})
		alice, mallory := hubtest.NewResumer("alice"), hubtest.NewResumer("mallory")
		alice.Connect(w)
		_ = alice.Socket.CloseNow()
		synctest.Wait()
		for round := range 20 {
			mallory.Connect(w)
			for n := range 50 {
				mallory.Subscribe(fmt.Sprint(round, "/", n))
			}
			_ = mallory.Socket.CloseNow()
			synctest.Wait()
			rig.Equal(t, w.Metric("signalhub_resume_bytes") <= budget/4, true)
		}
		rig.Equal(t, alice.Connect(w), nil)
	})
}

func TestEqualStreamsDoNotAllGiveWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 256 << 10
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{ResumeBudget: budget}})
		for n := range 40 {
			hubtest.NewResumer(fmt.Sprint(n)).Connect(w)
			rig.Equal(t, w.Hubs[0].Send(t.Context(), protocol.AddressOf(fmt.Sprint(n)), hub.Message{Type: "n", Data: strings.Repeat("x", 4<<10)}), nil)
			rig.Equal(t, n < 20 || w.Metric("signalhub_resume_bytes") > budget/2, true)
		}
	})
}
