package main

import (
	"errors"
	"fmt"
)

// The scenarios in this file measure what resume costs.

const (
	cpuPerKept       = "CPU µs per message kept"
	cpuPerReplayed   = "CPU µs per message replayed"
	cpuPerCatchUp    = "CPU µs per client caught up"
	messagesReplayed = "messages replayed"
	peakGrowth       = "MiB of growth at the peak"
)

var (
	onOffAndPeer = []*contender{resumeOn, resumeOff, centrifugeHistory}

	shortBacklog, longBacklog = resumeOn.named("1,000 behind"), resumeOn.named("10,000 behind")
	fewHeld, manyHeld         = resumeOn.named("1,000 absent"), resumeOn.named("10,000 absent")
)

// budgetSeries is what a flood's growth is compared with.
const budgetSeries = "--resume-budget"

func resumeComparisons() []ratio {
	all := []ratio{{Scenario: "resume-idle", Figure: idleMemory, Of: resumeOn.name, To: resumeOff.name, Target: 0.5, Difference: true}}
	add := func(scenario, figure string, of, to *contender, target float64) {
		all = append(all, ratio{Scenario: scenario, Figure: figure, Of: of.name, To: to.name, Target: target})
	}
	for _, where := range []string{"", "-redis"} {
		add("resume-fan-out"+where, cpuPerDelivery, resumeOn, resumeOff, 1.25)
		add("resume-fan-out"+where, cpuPerDelivery, resumeOn, centrifugeHistory, 1)
		add("resume-one-to-one"+where, cpuPerMessage, resumeOn, resumeOff, 1.25)
		add("resume-one-to-one"+where, cpuPerMessage, resumeOn, centrifugeHistory, 1)
	}
	add("resume-storm", cpuPerCatchUp, resumeOn, centrifugeHistory, 1)
	add("resume-backlog", cpuPerKept, longBacklog, shortBacklog, flat)
	add("resume-backlog", cpuPerReplayed, longBacklog, shortBacklog, flat)
	add("resume-held", cpuPerKept, manyHeld, fewHeld, flat)
	add("resume-held", cpuPerCatchUp, manyHeld, fewHeld, flat)
	return append(all, ratio{Scenario: "resume-flood", Figure: peakGrowth, Of: resumeOn.name, To: budgetSeries, Target: 1})
}

func (b *bench) resumeIdle() error { return b.compare([]*contender{resumeOn, resumeOff}, b.idleOn) }

func (b *bench) resumeFanOut() error { return b.compareOnOneNode(b.shortFanOut) }

func (b *bench) resumeFanOutOnRedis() error { return b.compareOnRedis(b.shortFanOut) }

func (b *bench) resumeOneToOne() error { return b.compareOnOneNode(b.shortOneToOne) }

func (b *bench) resumeOneToOneOnRedis() error { return b.compareOnRedis(b.shortOneToOne) }

func (b *bench) shortFanOut(from, to *server) (figures, error) {
	return b.fanOutBetween(from, to, b.scaled(1000))
}

func (b *bench) shortOneToOne(from, to *server) (figures, error) {
	return b.oneToOneBetween(from, to, b.scaled(1000))
}

func (b *bench) compareOnOneNode(measure func(from, to *server) (figures, error)) error {
	return b.compare(onOffAndPeer, func(s *server) (figures, error) { return measure(s, s) })
}

// compareOnRedis gives each turn a fresh Redis and two nodes. The cost of to is that of all three.
func (b *bench) compareOnRedis(measure func(from, to *server) (figures, error)) error {
	return b.takeTurns(onOffAndPeer, func(c *contender) (figures, error) {
		// A sync for each write would measure the disk.
		return b.onFresh(redis, []string{"--appendonly", "no"}, func(store *server) (figures, error) {
			return b.onFresh(c, c.redisFlags(store), func(from *server) (figures, error) {
				return b.onFresh(c, c.redisFlags(store), func(to *server) (figures, error) {
					to.partners = []*server{from, store}
					return measure(from, to)
				})
			})
		})
	})
}

func (b *bench) resumeStorm() error {
	return b.compare([]*contender{resumeOn, centrifugeHistory}, func(s *server) (figures, error) { return s.absenceCost(b.scaled(10_000), 20) })
}

func (b *bench) resumeBacklog() error {
	behind := map[*contender]int{shortBacklog: b.scaled(1000), longBacklog: b.scaled(10_000)}
	return b.compare([]*contender{shortBacklog, longBacklog}, func(s *server) (figures, error) { return s.absenceCost(20, behind[s.contender]) })
}

func (b *bench) resumeHeld() error {
	clients := map[*contender]int{fewHeld: b.scaled(1000), manyHeld: b.scaled(10_000)}
	return b.compare([]*contender{fewHeld, manyHeld}, func(s *server) (figures, error) { return s.absenceCost(clients[s.contender], 5) })
}

func (b *bench) resumeFlood() error {
	budget := b.scaled(256) << 20
	return b.takeTurns([]*contender{resumeOn}, func(c *contender) (figures, error) {
		b.report.add(budgetSeries, figures{peakGrowth: float64(budget >> 20)})
		return b.onFresh(c, []string{fmt.Sprint("--resume-budget=", budget)}, func(s *server) (figures, error) { return b.flood(s, 3*budget) })
	})
}

// flood sends the quiet clients' messages first, so that they are the oldest that the hub holds.
func (b *bench) flood(s *server, bytes int) (figures, error) {
	const noisyClients, size = 10, 2 << 10
	empty := s.resident()
	quiet, err := newAbsence(s, b.scaled(1000), "quiet")
	noisy, noisyErr := newAbsence(s, noisyClients, "noisy")
	if err = errors.Join(err, noisyErr); err != nil {
		return nil, err
	}
	if err := errors.Join(quiet.cut(), noisy.cut(), quiet.miss(20, dataSize)); err != nil {
		return nil, err
	}
	each := bytes / size / noisyClients
	kept, err := s.cost(noisyClients*each, func() error { return noisy.miss(each, size) })
	if err != nil {
		return nil, err
	}
	growth := (s.peakResident() - empty) / 1024
	replayed, err := quiet.comeBack()
	return figures{peakGrowth: growth, cpuPerKept: kept, "quiet " + messagesReplayed: float64(replayed)}, err
}
