package main

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

var partySeed = flag.Uint64("presence-seed", 1, "the seed of TestPresenceAgreesWithTheTruth")

const partyLinger = 6 * time.Second

var partyRooms = []string{"hall", "kitchen"}

// party is guests who come and go at random on three nodes, and the truth about them.
type party struct {
	*testing.T
	random   *rand.Rand
	book     *gatebook
	nodes    []*rig.Hub
	guests   []*guest
	ghosts   []string // who never came back from a killed node
	lookouts []*lookout
	serial   int // the last data that was given
}

// guest is an actor. A steady one never leaves a room, so that any leave of its is false.
type guest struct {
	name     string
	isSteady bool
	tabs     []*tab
	everTabs []*tab
	rooms    map[string]map[*tab]bool // only those that it is in
	data     map[string]int
	leaves   map[string]int // by topic, and "" for the hub
}

// lookout is one watcher of one room.
type lookout struct {
	tab   *tab
	topic string

	mu      sync.Mutex
	members map[string]string
	leaves  map[string]int
}

func TestPresenceAgreesWithTheTruth(t *testing.T) {
	t.Parallel()
	t.Logf("-presence-seed=%d", *partySeed)
	p := startParty(t)
	for range 2 {
		p.mingle(30)
		victim := p.kill()
		p.mingle(30)
		bringUp(t, victim)
		p.mingle(30)
		victim = pick(p, p.nodes)
		rig.Equal(t, victim.Stop(), 0)
		p.mingle(10)
		bringUp(t, victim)
	}
	p.mingle(30)

	// The last ghosts go when all that a fault has left behind is due, and with no help from their node.
	victim, killed := p.kill(), time.Now()
	for _, ghost := range p.ghosts {
		p.book.await(t, ghost, partyRooms[0], "entered left")
		p.book.await(t, ghost, "", "online offline")
	}
	if took, due := time.Since(killed), nodeLease+partyLinger; took > 2*due { // with room for a loaded machine
		t.Errorf("the ghosts stayed for %v, and were due to go in %v", took, due)
	}
	bringUp(t, victim)
	p.excuseTheLate()
	p.expectAgreement()
	p.expectNoFalseLeave()
}

func startParty(t *testing.T) *party {
	p := &party{T: t, random: rand.New(rand.NewPCG(*partySeed, 0)), book: startGatebook(t)}
	p.nodes = rig.StartNodes(t, 3, rig.StartRedis(t).URL(), p.book.flags(partyLinger)...)
	for n := range p.nodes {
		b := openTab(t, fmt.Sprint("lookout", n), slices.Concat(p.nodes[n:], p.nodes[:n])...)
		for _, topic := range partyRooms {
			l := &lookout{tab: b, topic: topic, leaves: map[string]int{}}
			rig.Must(b.WatchPresence(t.Context(), topic, l.see))
			p.lookouts = append(p.lookouts, l)
		}
	}
	for n := range 12 {
		g := &guest{name: fmt.Sprintf("guest%02d", n), isSteady: n%2 == 0, rooms: map[string]map[*tab]bool{}, data: map[string]int{}, leaves: map[string]int{}}
		p.guests = append(p.guests, g)
		p.enter(g, p.open(g), pick(p, partyRooms))
	}
	return p
}

func pick[T any](p *party, from []T) T { return from[p.random.IntN(len(from))] }

// mingle does not wait for the clients to recover, so its calls meet the faults before them.
func (p *party) mingle(steps int) {
	for range steps {
		g, topic := pick(p, p.guests), pick(p, partyRooms)
		if len(g.tabs) == 0 {
			p.open(g)
		}
		b := pick(p, g.tabs)
		switch roll := p.random.IntN(12); {
		case roll < 4:
			p.enter(g, b, topic)
		case roll < 6 && g.mayLeave(b, topic):
			insist(p.T, func() error { return b.Leave(p.Context(), topic) })
			g.noteLeave(b, topic)
		case roll == 6 && len(g.tabs) < 3:
			p.enter(g, p.open(g), topic)
		case roll == 7 && g.mayLeave(b, partyRooms...):
			g.close(b)
		case roll == 8:
			pick(p, p.lookouts).tab.proxy.Cut(1)
		default:
			b.proxy.Cut(1)
		}
	}
}

func (p *party) open(g *guest) *tab {
	first := p.random.IntN(len(p.nodes))
	b := openTab(p.T, g.name, slices.Concat(p.nodes[first:], p.nodes[:first])...)
	g.tabs, g.everTabs = append(g.tabs, b), append(g.everTabs, b)
	return b
}

func (p *party) enter(g *guest, b *tab, topic string) {
	p.serial++
	insist(p.T, func() error { return b.Enter(p.Context(), topic, p.serial) })
	if g.rooms[topic] == nil {
		g.rooms[topic] = map[*tab]bool{}
	}
	g.rooms[topic][b], g.data[topic] = true, p.serial
}

// kill ends a node with a member on it that never comes back.
func (p *party) kill() *rig.Hub {
	victim, name := pick(p, p.nodes), fmt.Sprint("ghost", len(p.ghosts))
	ghost := openTab(p.T, name, victim)
	insist(p.T, func() error { return ghost.Enter(p.Context(), partyRooms[0], 0) })
	p.ghosts = append(p.ghosts, name)
	ghost.proxy.Down.Store(true)
	victim.Kill()
	_ = ghost.Close()
	return victim
}

func (g *guest) mayLeave(b *tab, topics ...string) bool {
	return !g.isSteady || !slices.ContainsFunc(topics, func(topic string) bool { return len(g.rooms[topic]) == 1 && g.rooms[topic][b] })
}

func (g *guest) noteLeave(b *tab, topic string) {
	if delete(g.rooms[topic], b); g.rooms[topic] != nil && len(g.rooms[topic]) == 0 {
		delete(g.rooms, topic)
		g.leaves[topic]++
	}
}

func (g *guest) close(b *tab) {
	_ = b.Close() // without a link there is no goodbye, and the linger does the rest
	for _, topic := range partyRooms {
		g.noteLeave(b, topic)
	}
	if g.tabs = slices.DeleteFunc(g.tabs, func(other *tab) bool { return other == b }); len(g.tabs) == 0 {
		g.leaves[""]++
	}
}

// excuseTheLate takes out the guests that a loaded machine has kept away for about the linger.
func (p *party) excuseTheLate() {
	all := len(p.guests)
	p.guests = slices.DeleteFunc(p.guests, func(g *guest) bool {
		for _, b := range g.tabs {
			rig.Eventually(p.T, g.name+" is back", func() bool { return b.isBack(0) })
		}
		isLate := slices.ContainsFunc(g.everTabs, func(b *tab) bool { return b.absence() > partyLinger-time.Second })
		if isLate {
			p.Logf("%s was away for too long to be judged", g.name)
			for len(g.tabs) > 0 {
				g.close(g.tabs[0])
			}
		}
		return isLate
	})
	if len(p.guests) < all/2 {
		p.Fatalf("only %d of %d guests were always back within the linger", len(p.guests), all)
	}
}

func (p *party) expectAgreement() {
	for _, topic := range partyRooms {
		var members []string
		for _, g := range p.guests {
			if g.rooms[topic] != nil {
				members = append(members, fmt.Sprint(g.name, "=", g.data[topic]))
			}
		}
		truth := strings.Join(members, " ")
		for _, node := range p.nodes {
			awaitText(p.T, "the members of "+topic+" at "+node.Address, truth, func() string { return listedAt(node, topic) })
		}
		for _, l := range p.lookouts {
			if l.topic == topic {
				awaitText(p.T, "a watcher's members of "+topic, truth, l.list)
			}
		}
	}
	p.awaitWebhooks()
}

// awaitWebhooks waits until the last event about each guest is the truth.
func (p *party) awaitWebhooks() {
	for _, g := range p.guests {
		for _, topic := range append([]string{""}, partyRooms...) {
			isThere := g.rooms[topic] != nil || topic == "" && len(g.tabs) > 0
			rig.Eventually(p.T, fmt.Sprintf("the receiver has %s in %q as %t", g.name, topic, isThere), func() bool {
				story := p.book.story(g.name, topic)
				return isThere == (strings.HasSuffix(story, "entered") || strings.HasSuffix(story, "online"))
			})
		}
	}
}

var alternating = regexp.MustCompile(`^((entered left ?)*|(online offline ?)+)$`)

// expectNoFalseLeave allows fewer leaves than there were: one that is made just after a
// drop waits for the linger, and the guest may have entered again by then.
func (p *party) expectNoFalseLeave() {
	for _, l := range p.lookouts {
		for _, g := range p.guests {
			if seen := l.leavesOf(g.name); seen > g.leaves[l.topic] {
				p.Errorf("a watcher saw %s leave %s %d times, and it did %d times", g.name, l.topic, seen, g.leaves[l.topic])
			}
		}
	}
	// An actor's events come in order, so after its last there is no false one on the way.
	for _, g := range p.guests {
		for len(g.tabs) > 0 {
			g.close(g.tabs[0])
		}
	}
	p.awaitWebhooks()
	for _, g := range p.guests {
		for _, topic := range append([]string{""}, partyRooms...) {
			story, leaves := p.book.story(g.name, topic), g.leaves[topic]
			if posted := len(strings.Fields(story)) / 2; !alternating.MatchString(story) || posted > leaves || posted < min(leaves, 1) {
				p.Errorf("%s left %q %d times, and the receiver heard: %s", g.name, topic, leaves, story)
			}
		}
	}
}

func (l *lookout) see(list []client.Member) {
	members := map[string]string{}
	for _, m := range list {
		members[m.Address.Path()] = string(m.Data)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for name := range l.members {
		if _, isThere := members[name]; !isThere {
			l.leaves[name]++
		}
	}
	l.members = members
}

func (l *lookout) list() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	var members []string
	for _, name := range slices.Sorted(maps.Keys(l.members)) {
		members = append(members, name+"="+l.members[name])
	}
	return strings.Join(members, " ")
}

func (l *lookout) leavesOf(name string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.leaves[name]
}
