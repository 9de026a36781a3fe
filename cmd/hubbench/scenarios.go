package main

import (
	"errors"
	"sync/atomic"
	"time"
)

// The figures that targets refer to.
const (
	idleMemory       = "KiB per connection"
	cpuPerDelivery   = "CPU µs per delivery"
	cpuPerMessage    = "CPU µs per message"
	cpuPerConnect    = "CPU µs per connect"
	cpuPerRefresh    = "CPU µs per refresh"
	latencyP50       = "p50 µs"
	latencyP99       = "p99 µs"
	refreshP95       = "refresh p95 ms"
	trafficP99       = "traffic p99 ms"
	bytesPerDelivery = "bytes per delivery"
)

func refreshAll(conns []*conn) error {
	return inParallel(connecting, len(conns), func(i int) error { return conns[i].ask(conns[i].refreshRequest()) })
}

func (b *bench) idle() error {
	return b.compare([]*contender{hubDefault, hubCompact, bun, centrifugeLean}, b.idleOn)
}

func (b *bench) idleOn(s *server) (figures, error) {
	count := b.scaled(10_000)
	empty := s.resident()
	conns, err := s.join(count, "idle", nil)
	if err != nil {
		return nil, err
	}
	err = refreshAll(conns)
	busy := s.resident()
	return figures{
		idleMemory:                        (s.residentAtRest() - empty) / float64(count),
		"KiB per connection, before rest": (busy - empty) / float64(count),
	}, err
}

func (b *bench) connect() error {
	count := b.scaled(5000)
	return b.compare([]*contender{hubCompact, bun, hubDefault, centrifuge, nats}, func(s *server) (figures, error) {
		cost, err := s.connectCost(count)
		return figures{cpuPerConnect: cost}, err
	})
}

// bytes sends one publication at a time, so that no two share a frame.
func (b *bench) bytes() error {
	return b.compare([]*contender{hubDefault, hubCompact, hubEnvelope, bun, centrifuge, nats}, func(s *server) (figures, error) {
		measured, err := publishBetween(s, s, 1, b.scaled(1000), 1)
		return figures{bytesPerDelivery: measured[bytesPerDelivery]}, err
	})
}

func (b *bench) fanOut() error {
	return b.compare([]*contender{hubCompact, bun, hubDefault, hubEnvelope, centrifuge, nats}, func(s *server) (figures, error) {
		return b.fanOutBetween(s, s, b.scaled(2000))
	})
}

func (b *bench) fanOutBetween(from, to *server, publications int) (figures, error) {
	return publishBetween(from, to, b.scaled(1000), publications, 64)
}

func publishBetween(from, to *server, subscribers, publications, inFlight int) (figures, error) {
	// A publication is in flight until its last subscriber has it.
	reached, landed := make([]atomic.Int32, publications), make(chan struct{}, inFlight)
	conns, err := to.join(subscribers, "subscriber", &audience{"news", func(_ *conn, number int, _ time.Duration) {
		if reached[number].Add(1) == int32(subscribers) {
			landed <- struct{}{}
		}
	}})
	publisher, publisherErr := from.join(1, "publisher", nil)
	if err = errors.Join(err, publisherErr); err != nil {
		return nil, err
	}
	data, request := newData(dataSize), []byte(nil)
	before := conns[0].wireBytes.Load()
	cost, err := to.cost(subscribers*publications, func() error {
		return to.keepInFlight("a publication", publications, inFlight, landed, func(n int) {
			request = from.dialect.publish(request[:0], "news", stamp(data, n))
			publisher[0].post(request)
		})
	})
	bytes := float64(conns[0].wireBytes.Load()-before) / float64(publications)
	return figures{cpuPerDelivery: cost, bytesPerDelivery: bytes}, err
}

func (b *bench) oneToOne() error {
	return b.compare([]*contender{hubCompact, centrifuge, nats, bun, hubDefault, hubBatched}, func(s *server) (figures, error) {
		return b.oneToOneBetween(s, s, b.scaled(2000))
	})
}

func (b *bench) oneToOneBetween(from, to *server, each int) (figures, error) {
	count := b.scaled(100)
	p, err := newPairs(from, to, count, "pair")
	if err != nil {
		return nil, err
	}
	cost, err := to.cost(count*each, func() error { return p.stream(each, 16, dataSize) })
	return figures{cpuPerMessage: cost}, err
}

func (b *bench) latency() error {
	return b.compare([]*contender{hubCompact, bun, centrifuge, nats, hubDefault}, func(s *server) (figures, error) {
		return b.latencyBetween(s, s, b.scaled(20_000))
	})
}

func (b *bench) latencyBetween(from, to *server, messages int) (figures, error) {
	p, err := newPairs(from, to, b.scaled(100), "steady")
	if err != nil {
		return nil, err
	}
	var took latencies
	_, err = from.cost(1, func() (err error) {
		took, err = p.steady(messages, 10_000)
		return err
	})
	if err != nil {
		return nil, err
	}
	return figures{latencyP50: took.percentile(50), latencyP99: took.percentile(99)}, nil
}

func (b *bench) refreshStorm() error {
	const trafficRate, seconds = 1000, 2
	count, traffic := b.scaled(10_000), b.scaled(trafficRate*seconds)
	return b.compare([]*contender{hubCompact, bun, centrifuge, hubDefault}, func(s *server) (figures, error) {
		conns, err := s.join(count, "session", nil)
		calm, calmErr := newPairs(s, s, 10, "calm")
		stormy, stormyErr := newPairs(s, s, 10, "stormy")
		if err = errors.Join(err, calmErr, stormyErr); err != nil {
			return nil, err
		}
		requests := make([][]byte, count)
		for i, c := range conns {
			requests[i] = c.refreshRequest()
		}
		s.residentAtRest() // so that no clearing up after the connects is counted

		trafficAlone, err := s.cost(count, func() error {
			_, err := calm.steady(traffic, trafficRate)
			return err
		})
		var refreshTimes, trafficTimes latencies
		together, stormErr := s.cost(count, func() error {
			outcome := make(chan error)
			go func() {
				var err error
				trafficTimes, err = stormy.steady(traffic, trafficRate)
				outcome <- err
			}()
			var err error
			refreshTimes, err = storm(conns, requests, 10_000/seconds)
			return errors.Join(err, <-outcome)
		})
		sample := conns[:b.scaled(2000)]
		reconnect, reconnectErr := s.cost(len(sample), func() error {
			for _, c := range sample {
				c.close()
			}
			_, err := s.join(len(sample), "session", nil)
			return err
		})
		if err = errors.Join(err, stormErr, reconnectErr); err != nil {
			return nil, err
		}
		return figures{
			cpuPerRefresh: together - trafficAlone, "CPU µs to reconnect instead": reconnect,
			refreshP95: refreshTimes.percentile(95) / 1000, trafficP99: trafficTimes.percentile(99) / 1000,
		}, nil
	})
}

func storm(conns []*conn, requests [][]byte, perSecond int) (latencies, error) {
	took, outcomes := make(latencies, len(conns)), make(chan error, len(conns))
	if err := paced(len(conns), perSecond, func(i int) {
		began := time.Now()
		go func() {
			err := conns[i].ask(requests[i])
			took[i] = time.Since(began)
			outcomes <- err
		}()
	}); err != nil {
		return nil, err
	}
	for range conns {
		if err := <-outcomes; err != nil {
			return nil, err
		}
	}
	return took, nil
}
