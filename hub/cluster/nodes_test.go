package cluster_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// actor is our Go client, with a login of its own.
type actor struct {
	*client.Client
	address protocol.Address
	login   rig.Answer

	mu       sync.Mutex
	events   map[client.EventKind]int
	received []string // types
}

// join connects to address, which is a node's or that of a proxy in front of some.
func join(t *testing.T, node *rig.Hub, address, name string) *actor {
	a := &actor{address: protocol.AddressOf(name), events: map[client.EventKind]int{}}
	a.login = node.Login(name, "send", "subscribe", "publish", "discover", "register:*")
	keeper := rig.Must(client.NewKeeper(client.KeeperConfig{Source: client.TokenService{URL: "http://" + address}}))
	t.Cleanup(keeper.Close)
	_ = keeper.SignIn(client.Credentials{AccessToken: a.login.Text("accessToken"), RefreshToken: a.login.Text("refreshToken")})
	a.Client = rig.Must(client.Dial(t.Context(), client.Config{
		URL: "ws://" + address, Tokens: keeper, MinBackoff: 100 * time.Millisecond, MaxBackoff: time.Second, RequestTimeout: rig.Patience,
		OnMessage: a.receive, NoResume: true, // these tests are of what plain sessions are promised
		OnEvent: func(event client.Event) {
			a.mu.Lock()
			defer a.mu.Unlock()
			a.events[event.Kind]++
		},
	}))
	t.Cleanup(func() { _ = a.Close() })
	return a
}

func (a *actor) receive(m client.Message) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.received = append(a.received, m.Type)
}

func (a *actor) count(kind client.EventKind) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.events[kind]
}

func (a *actor) messages() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.received
}

func (a *actor) discovered() string {
	actors, _, err := a.Discover(context.Background(), client.Query{})
	var addresses []string
	for _, found := range actors {
		addresses = append(addresses, found.Address.Path())
	}
	if err != nil {
		return err.Error()
	}
	return strings.Join(addresses, " ")
}

func TestHundredThousandMessagesInOrder(t *testing.T) {
	const each = 33_334
	nodes := rig.StartNodes(t, 3, rig.StartRedis(t).URL(), "--message-rate=0", "--outbox-size=64MiB")
	var ring []*actor
	for i, node := range nodes {
		ring = append(ring, join(t, node, node.Address, fmt.Sprint(i)))
	}
	var senders sync.WaitGroup
	for i, sender := range ring {
		senders.Go(func() {
			for n := range each {
				_ = sender.Tell(t.Context(), ring[(i+1)%3].address, fmt.Sprint(n), nil)
			}
			if err := sender.Send(t.Context(), ring[(i+1)%3].address, "end", nil); err != nil {
				t.Error(err)
			}
		})
	}
	senders.Wait()
	for _, a := range ring {
		rig.Eventually(t, "the last has come", func() bool { m := a.messages(); return len(m) > 0 && m[len(m)-1] == "end" })
		rig.Equal(t, len(a.messages()), each+1)
		for n, kind := range a.messages()[:each] {
			rig.Equal(t, kind, fmt.Sprint(n))
		}
	}
}

func TestTokensAcrossNodes(t *testing.T) {
	onEachTopology(t, func(t *testing.T, servers []*rig.Redis) {
		nodes := rig.StartNodes(t, 3, servers[0].URL(), "--key-rotation=4s", "--access-ttl=3m")
		connectEverywhere := func(pair rig.Answer) (sockets []rig.Socket) {
			for _, node := range nodes {
				sockets = append(sockets, rig.Connect(t, node.SocketURL, pair.Text("accessToken")))
			}
			return sockets
		}
		first := nodes[0].Login("alice")
		sockets := connectEverywhere(first)
		connectEverywhere(nodes[1].Login("bob"))

		outcomes := map[string]int{}
		for _, socket := range sockets {
			go socket.Refresh(first.Text("accessToken"), "one nonce")
		}
		for _, socket := range sockets {
			kind, payload := socket.Next()
			outcomes[fmt.Sprint(kind, " ", payload["code"])]++
		}
		rig.Equal(t, fmt.Sprint(outcomes), "map[hub:token_refreshed <nil>:1 hub:unauthorized nonce_replayed:2]")

		successors := make(chan string)
		for i := range 50 {
			go func() {
				answer := nodes[i%3].Rotate(first, "one key")
				for answer.Status == 503 { // a busy test machine
					answer = nodes[i%3].Rotate(first, "one key")
				}
				successors <- answer.Text("refreshToken")
			}()
		}
		successor := <-successors
		rig.Equal(t, strings.HasPrefix(successor, "shr_"), true)
		for range 49 {
			rig.Equal(t, <-successors, successor)
		}

		header := func(pair rig.Answer) string { return strings.Split(pair.Text("accessToken"), ".")[0] }
		var newer rig.Answer
		rig.Eventually(t, "another key signs", func() bool { newer = nodes[2].Login("carol"); return header(newer) != header(first) })
		connectEverywhere(newer)
		sockets = append(sockets, connectEverywhere(first)...)

		rig.Equal(t, nodes[0].Rotate(first, "a thief's key").Text("error"), "SESSION_REVOKED")
		detected := time.Now()
		for _, socket := range sockets {
			rig.Equal(t, socket.Expect("hub:disconnect")["reason"], "revoked")
		}
		t.Logf("the sockets on all nodes were closed %v after the reuse", time.Since(detected))
	})
}

func TestRollingRestartSignsNobodyOut(t *testing.T) {
	t.Parallel()
	nodes := rig.StartNodes(t, 3, rig.StartRedis(t).URL(), "--access-ttl=4s", "--refresh-interval=500ms", "--drain=1s")
	front := rig.StartProxy(t, nodes[0].Address, nodes[1].Address, nodes[2].Address)
	var actors []*actor
	for i := range 12 {
		actors = append(actors, join(t, nodes[0], front.Address, fmt.Sprint(i)))
	}
	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	accepted := make([]atomic.Int64, len(actors))
	for i, a := range actors {
		load.Go(func() {
			pace := time.NewTicker(20 * time.Millisecond)
			defer pace.Stop()
			for ; ctx.Err() == nil; <-pace.C {
				if a.Send(ctx, actors[(i+1)%len(actors)].address, "note", nil) == nil {
					accepted[i].Add(1)
				}
			}
		})
	}
	allMakeProgress := func() {
		for i, a := range actors {
			sends, refreshes := accepted[i].Load(), a.count(client.EventRefreshed)
			defer rig.Eventually(t, "each sends and refreshes", func() bool { return accepted[i].Load() > sends && a.count(client.EventRefreshed) > refreshes })
		}
	}
	for _, node := range nodes {
		rig.Equal(t, node.Stop(), 0)
		node.Start()
		allMakeProgress()
	}
	stop()
	load.Wait()
	for _, a := range actors {
		rig.Equal(t, [2]bool{a.count(client.EventAuthenticationRequired) == 0, a.count(client.EventGap) > 0}, [2]bool{true, true})
	}
}
