package main

import (
	"flag"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

var deployClients = flag.Int("deploy-clients", 200, "how many clients TestRollingRestartPostsNoOffline has")

func TestRollingRestartPostsNoOffline(t *testing.T) {
	t.Parallel()
	const linger = 15 * time.Second // the default
	book := startGatebook(t)
	nodes := rig.StartNodes(t, 3, rig.StartRedis(t).URL(), book.flags(linger)...)
	balancer := rig.StartProxy(t, addressesOf(nodes)...)
	tabs := make([]*tab, *deployClients)
	name := func(seat int) string { return fmt.Sprint("user", seat) }
	forEachSeat(len(tabs), func(seat int) {
		var err error
		if tabs[seat], err = dialTab(t, name(seat), balancer.Address, 500*time.Millisecond); err != nil {
			t.Error(err)
		}
	})
	if t.Failed() {
		return
	}
	rig.Eventually(t, "all are posted as online", func() bool { return book.count("online") >= len(tabs) })

	var lastStop time.Time
	for _, node := range nodes {
		rig.Equal(t, node.Stop(), 0)
		lastStop = time.Now()
		bringUp(t, node)
	}
	var longest time.Duration
	for _, b := range tabs {
		rig.Eventually(t, "each client is back", func() bool { return b.isBack(1) })
		longest = max(longest, b.absence())
	}
	t.Logf("%d clients, of which none was away for more than %v", len(tabs), longest.Round(time.Millisecond))
	rig.Eventually(t, "all that the old nodes held has run out", func() bool {
		return time.Since(lastStop) > nodeLease+linger || book.count("offline") > 0
	})

	rig.Equal(t, tabs[0].Close(), nil)
	book.await(t, name(0), "", "online offline")
	rig.Equal(t, [2]int{book.count("online"), book.count("offline")}, [2]int{len(tabs), 1})

	// An actor's events come in order, so nothing else was on its way.
	forEachSeat(len(tabs), func(seat int) { _ = tabs[seat].Close() })
	for seat := range tabs {
		book.await(t, name(seat), "", "online offline")
	}
}

func forEachSeat(seats int, do func(seat int)) {
	const atOnce = 16
	var all sync.WaitGroup
	for first := range atOnce {
		all.Go(func() {
			for seat := first; seat < seats; seat += atOnce {
				do(seat)
			}
		})
	}
	all.Wait()
}

func TestPresenceOutlivesTheOnlyNode(t *testing.T) {
	t.Parallel()
	const linger = 8 * time.Second
	book := startGatebook(t)
	node := rig.StartHub(t, book.flags(linger)...)
	enter := func(actor string) *tab {
		b := openTab(t, actor, node)
		rig.Equal(t, b.Enter(t.Context(), "room", 1), nil)
		return b
	}
	expectGone := func(actor string) {
		t.Helper()
		book.await(t, actor, "room", "entered left")
		book.await(t, actor, "", "online offline")
	}
	stayer, goneAtStop, goneAtKill := enter("stayer"), enter("goneAtStop"), enter("goneAtKill")

	// The one that stays away shows when the linger is over.
	goneAtStop.proxy.Down.Store(true)
	rig.Equal(t, node.Stop(), 0)
	bringUp(t, node)
	expectGone("goneAtStop")
	rig.Equal(t, listedAt(node, "room"), "goneAtKill=1 stayer=1")
	rig.Equal(t, [4]int{book.count("online"), book.count("entered"), book.count("left"), book.count("offline")}, [4]int{3, 3, 1, 1})

	book.isDown.Store(true)
	latecomer := enter("latecomer")
	rig.Eventually(t, "an event waits", func() bool { return book.refused() > 0 })
	goneAtKill.proxy.Down.Store(true)
	node.Kill()
	book.isDown.Store(false)
	bringUp(t, node)
	book.await(t, "latecomer", "", "online")
	book.await(t, "latecomer", "room", "entered")
	rig.Equal(t, book.refused(), 0) // it came again with its id
	expectGone("goneAtKill")
	rig.Equal(t, listedAt(node, "room"), "latecomer=1 stayer=1")
	rig.Equal(t, [2]int{book.count("left"), book.count("offline")}, [2]int{2, 2})

	_, _ = stayer.Close(), latecomer.Close()
	expectGone("stayer")
	expectGone("latecomer")
}
