package main

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// The scenarios in this file measure mailboxes and history.

const (
	writesPerSecond  = "writes a second"
	drainedPerSecond = "messages drained a second"
	cpuPerAppend     = "CPU µs per append"
	cpuPerLast       = "CPU µs per last: 50"
	// ackEvery is how many messages a recipient acknowledges at a time.
	ackEvery = 64
)

var (
	littleStored, muchStored = mailboxes.named("20,000 stored"), mailboxes.named("200,000 stored")
	onDisk, inRedis          = mailboxes.named("sqlite"), mailboxes.named("redis")
)

func storedComparisons() (all []ratio) {
	for _, rate := range [][2]string{{"stored-writes", writesPerSecond}, {"stored-drain", drainedPerSecond}} {
		all = append(all,
			ratio{Scenario: rate[0], Figure: rate[1], Of: jetStream.name, To: mailboxes.name, Target: 1},
			ratio{Scenario: rate[0], Figure: rate[1], Of: jetStreamLazy.name, To: mailboxes.name})
	}
	for _, scenario := range []string{"stored-growth", "stored-growth-redis"} {
		for _, figure := range []string{cpuPerAppend, cpuPerLast} {
			all = append(all, ratio{Scenario: scenario, Figure: figure, Of: muchStored.name, To: littleStored.name, Target: flat})
		}
	}
	return all
}

func (s *server) mailer(name string, isFirst bool, onDelivery func(*conn, int, time.Duration)) (*conn, error) {
	c, err := s.dial(name, 32<<10, onDelivery)
	if err != nil {
		return nil, err
	}
	return c, s.dialect.(mailer).open(c, isFirst)
}

// store has count messages answered, with at most inFlight under way.
func (c *conn) store(count, inFlight int, encode func(b []byte, n int, data []byte) []byte) error {
	data, request := newData(dataSize), []byte(nil)
	return c.server.keepInFlight("an answer", count, inFlight, c.answers, func(n int) {
		request = encode(request[:0], n, stamp(data, n))
		c.write(opText, request)
	})
}

func (s *server) sendingTo(address string) func([]byte, int, []byte) []byte {
	return func(b []byte, _ int, data []byte) []byte { return s.dialect.send(b, address, data) }
}

func (b *bench) storedWrites() error {
	const senders = 64
	each := b.scaled(300)
	return b.compare([]*contender{mailboxes, jetStream, jetStreamLazy}, func(s *server) (_ figures, err error) {
		conns := make([]*conn, senders)
		for i := range conns {
			if conns[i], err = s.mailer(fmt.Sprint("job", i, "-sender"), i == 0, nil); err != nil {
				return nil, err
			}
		}
		return s.rate(writesPerSecond, senders*each, func() error {
			return inParallel(senders, senders, func(i int) error { return conns[i].store(each, 1, s.sendingTo(fmt.Sprint("job", i))) })
		})
	})
}

func (s *server) rate(figure string, count int, work func() error) (figures, error) {
	var rate float64
	cost, err := s.cost(count, func() error {
		began := time.Now()
		err := work()
		rate = float64(count) / time.Since(began).Seconds()
		return err
	})
	return figures{figure: rate, cpuPerMessage: cost}, err
}

func (b *bench) storedDrain() error {
	count := b.scaled(100_000)
	return b.compare([]*contender{mailboxes, jetStream, jetStreamLazy}, func(s *server) (figures, error) {
		d := s.dialect.(mailer)
		sender, err := s.mailer("job-sender", true, nil)
		if err == nil {
			err = sender.store(count, maxAnswers, s.sendingTo("job"))
		}
		var request []byte
		arrived := make(chan struct{}, count/ackEvery+1)
		recipient, recipientErr := s.mailer("job", false, func(c *conn, number int, _ time.Duration) {
			if isLast := number == count-1; isLast || len(c.receipts) == ackEvery {
				request = d.acknowledge(request[:0], c, isLast)
				c.write(opText, request)
				c.receipts = c.receipts[:0]
				arrived <- struct{}{}
			}
		})
		if err = errors.Join(err, recipientErr); err != nil {
			return nil, err
		}
		return s.rate(drainedPerSecond, count, func() error {
			err := d.collect(recipient)
			for left := count; left > 0 && err == nil; left -= ackEvery {
				err = s.await("mail", arrived)
			}
			return errors.Join(err, s.await("the last acknowledgement's answer", recipient.answers))
		})
	})
}

func (b *bench) storedGrowth() error {
	return b.compare([]*contender{littleStored, muchStored}, b.growthOfStored)
}

func (b *bench) storedGrowthOnRedis() error {
	return b.takeTurns([]*contender{littleStored, muchStored}, func(c *contender) (figures, error) { return b.onRedis(c, b.growthOfStored) })
}

// onRedis measures one node, whose cost includes that of a Redis that writes nothing to disk.
func (b *bench) onRedis(c *contender, measure func(*server) (figures, error)) (figures, error) {
	return b.onFresh(redis, []string{"--appendonly", "no"}, func(store *server) (figures, error) {
		return b.onFresh(c, c.redisFlags(store), func(s *server) (figures, error) {
			s.partners = []*server{store}
			return measure(s)
		})
	})
}

// growthOfStored keeps half in a mailbox and half in a history, and adds to both.
func (b *bench) growthOfStored(s *server) (figures, error) {
	stored, appends := b.scaled(20_000), b.scaled(5000)
	if s.contender == muchStored {
		stored *= 10
	}
	inTurns := func(b []byte, n int, data []byte) []byte {
		if n%2 == 0 {
			return s.dialect.send(b, "job", data)
		}
		return s.dialect.publish(b, "chat", data)
	}
	filler, err := s.mailer("filler", true, nil)
	appender, appenderErr := s.mailer("appender", false, nil)
	if err = errors.Join(err, appenderErr); err != nil {
		return nil, err
	}
	if err := filler.store(stored, maxAnswers, inTurns); err != nil {
		return nil, err
	}
	appendCost, err := s.cost(appends, func() error { return appender.store(appends, 64, inTurns) })
	if err != nil {
		return nil, err
	}
	lastCost, err := s.lastCost(b.scaled(500))
	return figures{cpuPerAppend: appendCost, cpuPerLast: lastCost}, err
}

// lastCost has so many readers ask for the last 50 of the topic chat, one after the other.
func (s *server) lastCost(count int) (float64, error) {
	const last = 50
	publisher, err := s.mailer("publisher", false, nil)
	if err == nil { // these are numbered from 0
		err = publisher.store(last, last, func(b []byte, _ int, data []byte) []byte { return s.dialect.publish(b, "chat", data) })
	}
	readers, whole := make([]*conn, count), make(chan struct{}, 1)
	for i := 0; i < count && err == nil; i++ {
		readers[i], err = s.mailer(fmt.Sprint("reader", i), false, func(_ *conn, number int, _ time.Duration) {
			if number == last-1 {
				whole <- struct{}{}
			}
		})
	}
	if err != nil {
		return 0, err
	}
	request := fmt.Appendf(nil, `{"type":"hub:subscribe","payload":{"topic":"chat","last":%d}}`, last)
	return s.cost(count, func() error {
		return inParallel(1, count, func(i int) error { return errors.Join(readers[i].ask(request), s.await("the past", whole)) })
	})
}

func (b *bench) storedMailboxes() error {
	return b.takeTurns([]*contender{onDisk, inRedis}, func(c *contender) (figures, error) {
		if c == inRedis {
			return b.onRedis(c, b.manyMailboxes)
		}
		return b.onFresh(c, nil, b.manyMailboxes)
	})
}

// manyMailboxes reads the hub's memory after a tenth of them, when its caches are full, and after all.
func (b *bench) manyMailboxes(s *server) (figures, error) {
	count, measured := b.scaled(100_000), figures{}
	empty := s.storedBytes()
	for _, step := range []struct {
		name  string
		count int
	}{{"a tenth", count / 10}, {"all", count - count/10}} {
		sender, err := s.mailer("sender of "+step.name, false, nil)
		if err == nil {
			err = sender.store(step.count, maxAnswers, func(b []byte, n int, data []byte) []byte {
				return s.dialect.send(b, fmt.Sprint("job/", step.count, "/", n), data)
			})
		}
		if err != nil {
			return nil, err
		}
		measured["MiB of the hub with "+step.name] = s.residentAtRest() / 1024
	}
	measured["bytes per mailbox"] = (s.storedBytes() - empty) / float64(count)
	return measured, nil
}

// storedBytes returns the size of the hub's file without its log, or the memory that its Redis uses.
func (s *server) storedBytes() (size float64) {
	if len(s.partners) == 0 {
		info, err := os.Stat(filepath.Join(s.dir, "messages.db"))
		if err != nil {
			s.fail(err)
			return 0
		}
		return float64(info.Size())
	}
	_, port, _ := net.SplitHostPort(s.partners[0].address)
	info, err := exec.CommandContext(s.ctx, "redis-cli", "-p", port, "INFO", "memory").Output()
	_, used, _ := bytes.Cut(info, []byte("used_memory:"))
	if _, scanErr := fmt.Sscan(string(used), &size); scanErr != nil {
		s.fail(errors.Join(err, scanErr))
	}
	return size
}
