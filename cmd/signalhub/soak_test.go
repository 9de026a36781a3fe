package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

var (
	soakTime    = flag.Duration("soak", 25*time.Second, "how long TestSoak runs")
	soakClients = flag.Int("soak-clients", 60, "with how many clients")
)

// soak is clients in a ring, each sending numbered messages to the next, while things go wrong.
type soak struct {
	*testing.T
	hub     *rig.Hub
	proxy   *rig.Proxy
	members []*member

	accepted, checked, refreshes, reconnects, revocations, intrusions, kills atomic.Int64
}

type member struct {
	*client.Client
	name      string
	keeper    *client.Keeper
	sessionID string
	revoked   atomic.Bool // a sign-out is expected
	signedOut chan struct{}
	inDoubt   sync.Map // numbers that it sent with an unknown outcome

	// Owned by its handlers.
	highest  int
	unbroken bool // the connection has stayed up since highest came
	seen     map[int]bool
}

// numbered also names the last message before it that the hub acknowledged.
type numbered struct{ N, LastAccepted int }

func TestSoak(t *testing.T) {
	ttl := min(20*time.Second, *soakTime/5)
	s := &soak{T: t, hub: rig.StartHub(t, "--access-ttl="+ttl.String(), "--refresh-interval=1s", "--grace=3s",
		"--heartbeat-interval=3s", "--idle-timeout=9s", "--write-timeout=4s")}
	s.proxy = rig.StartProxy(t, s.hub.Address)
	s.join()

	ctx, stop := context.WithTimeout(t.Context(), *soakTime)
	defer stop()
	var work sync.WaitGroup
	repeat := func(ctx context.Context, interval time.Duration, act func()) {
		work.Go(func() {
			for ctx.Err() == nil {
				select {
				case <-time.After(interval/2 + rand.N(interval)):
					act()
				case <-ctx.Done():
				}
			}
		})
	}
	for i, m := range s.members {
		repeat(ctx, time.Second, s.sender(ctx, m, s.members[(i+1)%len(s.members)]))
	}
	repeat(ctx, 2*time.Second, func() { s.proxy.Cut(0.02) })
	repeat(ctx, 3*time.Second, func() { s.proxy.BlackHole(0.01) })
	repeat(ctx, 4*time.Second, func() { time.AfterFunc(rand.N(8*time.Second), s.proxy.Stall(0.03)) })
	repeat(ctx, time.Second/4, s.sendJunk)
	var barred []string // tokens that must never get in again
	repeat(ctx, 2*time.Second, func() { barred = s.revokeAndIntrude(barred) })
	var expiring []string
	repeat(ctx, ttl/2, func() { // a round takes at least a quarter of a lifetime, so five outlast it
		if token, err := s.members[0].keeper.Token(ctx, ""); err == nil {
			expiring = append(expiring, token)
		}
		if len(expiring) > 5 {
			s.intrude(expiring[len(expiring)-6])
		}
	})

	// A kill would hide a leak, so the last three fifths are one life of the hub.
	for range 3 {
		time.Sleep(*soakTime * 2 / 15)
		s.hub.Kill()
		s.hub.Start()
		s.kills.Add(1)
	}
	s.staysLevel(ctx)
	work.Wait()

	for i, m := range s.members {
		rig.Eventually(t, m.name+" works again", func() bool { return m.Send(t.Context(), s.members[i].address(), "end", nil) == nil })
	}
	t.Logf("%d clients for %v: %d sends acknowledged, %d checked for loss, %d refreshes, %d reconnects, %d hub kills, %d revocations, %d bad tokens refused",
		len(s.members), *soakTime, s.accepted.Load(), s.checked.Load(), s.refreshes.Load(), s.reconnects.Load(), s.kills.Load(), s.revocations.Load(), s.intrusions.Load())
	rig.Equal(t, min(s.checked.Load(), s.refreshes.Load(), s.reconnects.Load(), s.revocations.Load(), s.intrusions.Load()) > 0, true)
	rig.Equal(t, strings.Contains(s.hub.Output(), "reuse_detected"), false)
}

func (m *member) address() protocol.Address { return protocol.AddressOf(m.name) }

func (s *soak) join() {
	source := client.TokenService{URL: "http://" + s.proxy.Address, HTTPClient: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 100}}}
	for i := range *soakClients {
		s.members = append(s.members, &member{name: fmt.Sprint("member", i), signedOut: make(chan struct{}, 1), seen: map[int]bool{}})
	}
	for i, m := range s.members {
		m.keeper = rig.Must(client.NewKeeper(client.KeeperConfig{Source: source}))
		s.signIn(m)
		sender := s.members[(i+len(s.members)-1)%len(s.members)]
		m.Client = rig.Must(client.Dial(s.Context(), client.Config{
			URL: "ws://" + s.proxy.Address, Tokens: m.keeper, MaxBackoff: 4 * time.Second,
			OnMessage: func(message client.Message) { s.check(m, sender, message) },
			OnEvent:   func(event client.Event) { s.observe(m, event) },
		}))
		s.Cleanup(func() {
			_ = m.Close()
			m.keeper.Close()
		})
	}
}

// admin tries until the hub, which may be down, has done it.
func (s *soak) admin(path, body string) (answer rig.Answer) {
	for deadline := time.Now().Add(rig.Patience); answer.Status != 200 && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if answer = s.hub.Admin("POST", path, body); answer.Status == 200 {
			return answer
		}
	}
	s.Errorf("%s: %v", path, answer)
	return answer
}

func (s *soak) signIn(m *member) {
	pair := s.admin("/api/v1/auth/tokens", fmt.Sprintf(`{"sub":%q,"actorId":%[1]q}`, m.name))
	m.sessionID = pair.Text("sessionId")
	_ = m.keeper.SignIn(client.Credentials{AccessToken: pair.Text("accessToken"), RefreshToken: pair.Text("refreshToken")})
}

func (s *soak) sender(ctx context.Context, from, to *member) func() {
	var message numbered
	return func() {
		message.N++
		if err := from.Send(ctx, to.address(), "n", message); err == nil {
			message.LastAccepted = message.N
			s.accepted.Add(1)
		} else if errors.Is(err, client.ErrUnknownOutcome) {
			from.inDoubt.Store(message.N, true)
		}
	}
}

func (s *soak) check(m, sender *member, message client.Message) {
	var got numbered
	if message.Type != "n" || message.Data.Unmarshal(&got) != nil {
		return
	}
	_, wasInDoubt := sender.inDoubt.Load(got.N)
	switch {
	case m.seen[got.N]:
		s.Errorf("%s got %d twice", m.name, got.N)
	case got.N < m.highest && !wasInDoubt: // one in doubt may have lain in a link that its sender gave up
		s.Errorf("%s got %d after %d", m.name, got.N, m.highest)
	case m.unbroken && got.LastAccepted > m.highest:
		s.Errorf("%s never got %d, though its connection stayed up", m.name, got.LastAccepted)
	case m.unbroken:
		s.checked.Add(1)
	}
	if m.seen[got.N] = true; got.N > m.highest {
		// One in doubt can come late, so it does not show that the connection was up for its successors.
		m.highest, m.unbroken = got.N, m.unbroken || !wasInDoubt
	}
}

func (s *soak) observe(m *member, event client.Event) {
	switch event.Kind {
	case client.EventRefreshed:
		s.refreshes.Add(1)
	case client.EventGap:
		s.reconnects.Add(1)
	case client.EventDisconnected, client.EventError:
		m.unbroken = false
	case client.EventAuthenticationRequired:
		if m.unbroken = false; m.revoked.Swap(false) {
			m.signedOut <- struct{}{}
		} else {
			s.Errorf("%s was wrongly signed out: %v", m.name, event.Err)
		}
	case client.EventSecurity:
		s.Errorf("%s: %v", m.name, event.Err)
	}
}

func (s *soak) revokeAndIntrude(barred []string) []string {
	m := s.members[1+rand.N(len(s.members)-1)]
	token, err := m.keeper.Token(s.Context(), "")
	if err != nil {
		return barred
	}
	m.revoked.Store(true)
	s.admin("/api/v1/auth/revoke", fmt.Sprintf(`{"sessionId":%q}`, m.sessionID))
	s.revocations.Add(1)
	barred = append(barred[max(0, len(barred)-4):], token)
	for _, token := range barred {
		s.intrude(token)
	}
	select {
	case <-m.signedOut:
	case <-time.After(2 * rig.Patience):
		s.Errorf("%s was revoked, and has not been signed out", m.name)
	}
	s.signIn(m)
	return barred
}

// exchange sends on a socket of its own, and returns the first answer, if the hub is up.
func (s *soak) exchange(messages ...string) string {
	ctx, cancel := context.WithTimeout(s.Context(), 2*time.Second)
	defer cancel()
	socket, _, err := websocket.Dial(ctx, s.hub.SocketURL, nil) //nolint:bodyclose // Dial does
	if err != nil {
		return ""
	}
	defer socket.CloseNow()
	for _, message := range messages {
		_ = socket.Write(ctx, websocket.MessageText, []byte(message))
	}
	_, answer, _ := socket.Read(ctx)
	return string(answer)
}

func connecting(token string) string {
	return fmt.Sprintf(`{"id":"1","type":"hub:connect","metadata":{"protocolVersion":"0.1.0","authToken":%q}}`, token)
}

func (s *soak) intrude(token string) {
	if answer := s.exchange(connecting(token)); strings.Contains(answer, protocol.TypeUnauthorized) {
		s.intrusions.Add(1)
	} else if strings.Contains(answer, protocol.TypeConnected) {
		s.Errorf("an expired or revoked token got in: %s", answer)
	}
}

func (s *soak) sendJunk() {
	junk := []string{
		"\xff\xfe", strings.Repeat("[", 5000), strings.Repeat("x", 1<<20+1), `{"id":"1","type":"hub:send","payload":[]}`, "{}", "",
		`{"id":"1","type":"hub:refresh_token","metadata":{"authToken":"a.b.c","nonce":{}}}`, `{"id":"1","type":"hub:register","payload":7}`,
	}
	rand.Shuffle(len(junk), func(i, j int) { junk[i], junk[j] = junk[j], junk[i] })
	if pair := s.hub.Admin("POST", "/api/v1/auth/tokens", `{"sub":"vandal","actorId":"vandal"}`); rand.N(2) == 0 {
		junk[0] = connecting(pair.Text("accessToken"))
	}
	s.exchange(junk[:4]...)
	rig.Call("POST", s.hub.URL+"/api/v1/auth/refresh", junk[4])
}

// staysLevel compares the middle third of the hub's last life with the end.
func (s *soak) staysLevel(ctx context.Context) {
	samples := map[string][]float64{}
	for ticks := time.NewTicker(*soakTime / 50); ctx.Err() == nil; <-ticks.C {
		s.hub.Admin("GET", "/debug/pprof/heap?gc=1", "")
		for name, value := range map[string]float64{
			"hub heap MiB":      s.hub.Metric("go_memstats_heap_alloc_bytes") / (1 << 20),
			"hub resident MiB":  s.hub.Metric("process_resident_memory_bytes") / (1 << 20),
			"hub goroutines":    s.hub.Metric("go_goroutines"),
			"client goroutines": float64(runtime.NumGoroutine()),
		} {
			samples[name] = append(samples[name], value)
		}
	}
	for name, values := range samples {
		third := len(values) / 3
		median := func(part []float64) float64 { return slices.Sorted(slices.Values(part))[len(part)/2] }
		middle, end := median(values[third:2*third]), median(values[2*third:])
		s.Logf("%s: %.0f, then %.0f", name, middle, end)
		if slack := map[bool]float64{true: 8, false: 60}[strings.HasSuffix(name, "MiB")]; end > 1.15*middle+slack || middle == 0 {
			s.Errorf("%s is not level: %v", name, values)
		}
	}
}
