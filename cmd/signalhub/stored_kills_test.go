package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

var kills = flag.Int("kills", 3, "how often TestStoredMessagesSurviveKills kills a node")

var storedFlags = []string{
	"--jwt-secret", drillSecret, "--mailbox=job*,count=1000000", "--history=chat*,count=1000000", "--stream-budget=4GiB", "--drain=0", "--message-rate=0",
}

func storedToken(actor string) string {
	return rig.Must(jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{
		"iss": "signal-hub", "sub": actor, "actorId": actor, "exp": time.Now().Add(12 * time.Hour).Unix(),
		"capabilities": "send subscribe publish history",
	}).SignedString([]byte(drillSecret)))
}

// tally is a client, and the numbers that it has got, by their sender.
type tally struct {
	*client.Client
	mu      sync.Mutex
	numbers map[string][]int
	gaps    int
}

func newTally(t *testing.T, node *rig.Hub, actor string) *tally {
	c, token := &tally{numbers: map[string][]int{}}, storedToken(actor)
	c.Client = rig.Must(client.Dial(t.Context(), client.Config{
		URL: node.SocketURL, RequestTimeout: rig.Patience, MinBackoff: 20 * time.Millisecond, MaxBackoff: 50 * time.Millisecond,
		Tokens:    client.TokenFunc(func(context.Context, string) (string, error) { return token, nil }),
		OnMessage: c.note,
		OnEvent: func(event client.Event) {
			c.mu.Lock()
			defer c.mu.Unlock()
			if event.Kind == client.EventGap && event.Stream == "topic" {
				c.gaps++
			}
		},
	}))
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func (c *tally) note(m client.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.numbers[m.From.Path()] = append(c.numbers[m.From.Path()], rig.Must(strconv.Atoi(string(m.Data))))
}

// expect requires each number from 1 to last once, and in order.
func (c *tally) expect(t *testing.T, sender string, last int) {
	t.Helper()
	var got []int
	rig.Eventually(t, fmt.Sprint(last, " has come from ", sender), func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		got = slices.Clone(c.numbers[sender])
		rig.Equal(t, c.gaps, 0)
		return slices.Contains(got, last)
	})
	for i, n := range got {
		if n != i+1 {
			t.Fatalf("from %s, after %d came %v", sender, i, got[i:min(i+10, len(got))])
		}
	}
}

// talker has several messages under way at once: tells, and then one whose answer covers them.
type talker struct {
	name     string
	answered atomic.Int64
}

func (k *talker) talk(ctx context.Context, t *testing.T, c *tally) {
	const burst = 4
	for n := 1; ctx.Err() == nil; n++ {
		call := c.Tell
		if n%burst == 0 {
			call = c.Send
		}
		_, err := c.Publish(t.Context(), "chat", "line", n)
		for _, err := range []error{err, call(t.Context(), "@(job-away)", "work", n), call(t.Context(), "@(job-here)", "work", n)} {
			if err != nil {
				t.Errorf("%s, number %d: %v", k.name, n, err)
				return
			}
		}
		if n%burst == 0 {
			k.answered.Store(int64(n))
			time.Sleep(20 * time.Millisecond) // the load is bounded
		}
	}
}

func TestStoredMessagesSurviveKills(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) []*rig.Hub{
		"one node": func(t *testing.T) []*rig.Hub { return []*rig.Hub{rig.StartHub(t, storedFlags...)} },
		"cluster":  func(t *testing.T) []*rig.Hub { return rig.StartNodes(t, 2, rig.StartRedis(t).URL(), storedFlags...) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			surviveKills(t, start(t))
		})
	}
}

func surviveKills(t *testing.T, nodes []*rig.Hub) {
	random := rand.New(rand.NewPCG(1, 2))
	ctx, stop := context.WithCancel(t.Context())
	var talking sync.WaitGroup
	here, talkers := newTally(t, nodes[0], "job-here"), make([]talker, 6)
	for i := range talkers {
		talkers[i].name = fmt.Sprint("talker", i)
		c := newTally(t, nodes[i%len(nodes)], talkers[i].name)
		talking.Go(func() { talkers[i].talk(ctx, t, c) })
	}
	defer talking.Wait()
	defer stop()
	var readers []*tally
	for kill := range *kills {
		node := nodes[kill%len(nodes)]
		for i := range talkers {
			before := talkers[i].answered.Load()
			rig.Eventually(t, "the talk goes on", func() bool { return talkers[i].answered.Load() > before || t.Failed() })
		}
		if kill < 4 { // these join while publishing goes on
			reader := newTally(t, node, fmt.Sprint("reader", kill))
			rig.Equal(t, reader.SubscribeFrom(ctx, "chat", client.Past{Last: 1_000_000}, reader.note), nil)
			readers = append(readers, reader)
		}
		time.Sleep(time.Duration(random.IntN(300_000)) * time.Microsecond)
		node.Kill()
		node.Start()
	}
	stop()
	talking.Wait()

	late := newTally(t, nodes[0], "late")
	rig.Equal(t, late.SubscribeFrom(t.Context(), "chat", client.Past{Last: 1_000_000}, late.note), nil)
	total := 0
	for _, c := range append(readers, late, here, newTally(t, nodes[0], "job-away")) {
		total = 0
		for i := range talkers {
			total += int(talkers[i].answered.Load())
			c.expect(t, talkers[i].name, int(talkers[i].answered.Load()))
		}
	}
	t.Logf("%d kills; each of two mailboxes and the history has all of its %d answered messages once", *kills, total)
}
