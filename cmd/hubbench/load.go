package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	dataSize = 128
	// connecting is how many clients shake hands at a time.
	connecting = 64
)

// inParallel does count pieces of work on so many goroutines, until one fails.
func inParallel(workers, count int, work func(i int) error) error {
	var next atomic.Int64
	var running sync.WaitGroup
	failures := make([]error, workers)
	for w := range workers {
		running.Go(func() {
			for i := int(next.Add(1)) - 1; i < count; i = int(next.Add(1)) - 1 {
				if failures[w] = work(i); failures[w] != nil {
					next.Store(int64(count))
				}
			}
		})
	}
	running.Wait()
	return cmp.Or(failures...)
}

// audience is what a group of clients listens to. Nil is each one's own name, on
// which nothing is expected.
type audience struct {
	topic      string // empty for each one's own name
	onDelivery func(c *conn, number int, sentAt time.Duration)
}

// join connects clients named prefix0, prefix1 and so on, each with one subscription.
func (s *server) join(count int, prefix string, a *audience) ([]*conn, error) {
	readBuffer := 32 << 10
	if a == nil {
		a, readBuffer = new(audience), 1<<10
	}
	conns := make([]*conn, count)
	return conns, inParallel(connecting, count, func(i int) (err error) {
		name := fmt.Sprint(prefix, i)
		if conns[i], err = s.dial(name, readBuffer, a.onDelivery); err != nil {
			return err
		}
		return conns[i].enter(cmp.Or(a.topic, name))
	})
}

// enter authenticates and subscribes.
func (c *conn) enter(topic string) error {
	d := c.server.dialect
	if r, resumes := d.(resumer); resumes {
		return r.enter(c, topic)
	}
	if err := c.ask(d.connect(nil, c.tokens().connect)); err != nil {
		return err
	}
	return c.ask(d.subscribe(nil, topic))
}

// connectCost returns the CPU time in µs for each of count clients to join.
func (s *server) connectCost(count int) (float64, error) {
	return s.cost(count, func() error {
		_, err := s.join(count, "client", nil)
		return err
	})
}

func (c *conn) refreshRequest() []byte {
	return c.server.dialect.refresh(nil, c.tokens().refresh, rand.Text())
}

// pairs are senders on one server and their recipients on another, or the same.
type pairs struct {
	from, to            *server
	senders, recipients []*conn
	// onDelivery may be set before anything is sent.
	onDelivery atomic.Pointer[func(pair, number int, sentAt time.Duration)]
}

func newPairs(from, to *server, count int, prefix string) (p *pairs, err error) {
	p = &pairs{from: from, to: to}
	if p.senders, err = from.join(count, prefix+"-sender", nil); err != nil {
		return nil, err
	}
	index := map[*conn]int{}
	p.recipients, err = to.join(count, prefix+"-recipient", &audience{onDelivery: func(c *conn, number int, sentAt time.Duration) {
		(*p.onDelivery.Load())(index[c], number, sentAt)
	}})
	for i, c := range p.recipients {
		index[c] = i
	}
	return p, err
}

// stream has each sender send so many messages, with at most inFlight under way.
func (p *pairs) stream(each, inFlight, size int) error {
	arrivals := make([]chan struct{}, len(p.senders))
	for i := range arrivals {
		arrivals[i] = make(chan struct{}, inFlight)
	}
	p.onDelivery.Store(new(func(pair, _ int, _ time.Duration) { arrivals[pair] <- struct{}{} }))
	return inParallel(len(p.senders), len(p.senders), func(i int) error {
		data, request := newData(size), []byte(nil)
		if err := p.to.keepInFlight("a message", each, inFlight, arrivals[i], func(n int) {
			request = p.from.dialect.send(request[:0], p.recipients[i].name, stamp(data, n))
			p.senders[i].post(request)
			if mustWait := n >= inFlight-1 && len(arrivals[i]) == 0; mustWait || n == each-1 {
				p.senders[i].flush()
			}
		}); err != nil {
			return errors.Join(err, context.Cause(p.from.ctx))
		}
		return nil
	})
}

// keepInFlight calls send count times, never more than inFlight ahead of the
// arrivals, and returns when all have arrived.
func (s *server) keepInFlight(what string, count, inFlight int, arrivals <-chan struct{}, send func(n int)) error {
	for n := range count + inFlight {
		if n >= inFlight {
			if err := s.await(what, arrivals); err != nil {
				return err
			}
		}
		if n < count {
			send(n)
		}
	}
	return nil
}

// paced calls act count times at a fixed rate, however slowly the server answers.
// It uses the kernel's timer, as Go's would bunch the calls up by the millisecond.
func paced(count, perSecond int, act func(i int)) error {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return err
	}
	timer, interval := os.NewFile(uintptr(fd), "timer"), unix.NsecToTimespec(int64(time.Second)/int64(perSecond))
	defer timer.Close()
	err = unix.TimerfdSettime(fd, 0, &unix.ItimerSpec{Interval: interval, Value: interval}, nil)
	var ticks [8]byte
	for i, due := 0, 0; i < count && err == nil; {
		_, err = timer.Read(ticks[:])
		for due += int(binary.NativeEndian.Uint64(ticks[:])); i < min(due, count); i++ {
			act(i)
		}
	}
	return err
}

// steady sends at a fixed total rate, and returns each message's latency.
func (p *pairs) steady(total, perSecond int) (latencies, error) {
	took, done := make(latencies, total), make(chan struct{})
	var arrived atomic.Int64
	p.onDelivery.Store(new(func(pair, number int, sentAt time.Duration) {
		if took[number*len(p.senders)+pair] = time.Since(runStart) - sentAt; arrived.Add(1) == int64(total) {
			close(done)
		}
	}))
	data, request := newData(dataSize), []byte(nil)
	if err := paced(total, perSecond, func(i int) {
		pair := i % len(p.senders)
		request = p.from.dialect.send(request[:0], p.recipients[pair].name, stamp(data, i/len(p.senders)))
		p.senders[pair].post(request)
	}); err != nil {
		return nil, err
	}
	return took, p.to.await("the last message", done)
}

type latencies []time.Duration

// percentile is in µs.
func (l latencies) percentile(p int) float64 {
	slices.Sort(l)
	return float64(l[(len(l)-1)*p/100]) / 1000
}
