package main

import (
	"fmt"
	"sync/atomic"
	"time"
)

// absence takes clients through a cut, the messages that they miss, and their return.
type absence struct {
	server  *server
	resumer resumer
	senders []*conn
	clients []*conn
	behind  int // messages that each client has missed
}

func newAbsence(s *server, clients int, prefix string) (a *absence, err error) {
	const senders = 10
	r, resumes := s.dialect.(resumer)
	if !resumes {
		return nil, fmt.Errorf("%s cannot resume", s.name)
	}
	a = &absence{server: s, resumer: r}
	if a.senders, err = s.join(min(senders, clients), prefix+"-sender", nil); err != nil {
		return nil, err
	}
	a.clients, err = s.join(clients, prefix, nil)
	return a, err
}

// cut resets every client's socket, and waits until the server has dealt with that.
func (a *absence) cut() error {
	for _, c := range a.clients {
		c.close()
	}
	return a.server.settle()
}

// miss sends so many messages to each client. A client has one sender, which keeps them in order.
func (a *absence) miss(each, size int) error {
	const inFlight = 500
	a.behind = each
	return inParallel(len(a.senders), len(a.senders), func(i int) error {
		sender := a.senders[i]
		data, request := newData(size), []byte(nil)
		sent := 0
		for number := range each {
			for to := i; to < len(a.clients); to += len(a.senders) {
				request = a.resumer.send(request[:0], a.clients[to].name, stamp(data, number))
				sender.post(request)
				sent++
				if sent%inFlight != 0 {
					continue
				}
				if err := a.resumer.confirm(sender); err != nil {
					return err
				}
			}
		}
		return a.resumer.confirm(sender)
	})
}

// comeBack returns when every client has all that it missed, and says how many messages came.
func (a *absence) comeBack() (int, error) {
	var arrived atomic.Int64
	caughtUp := make(chan struct{}, len(a.clients))
	onDelivery := func(_ *conn, number int, _ time.Duration) {
		arrived.Add(1)
		if number == a.behind-1 {
			caughtUp <- struct{}{}
		}
	}
	if err := inParallel(connecting, len(a.clients), func(i int) error {
		c, err := a.server.dial(a.clients[i].name, 8<<10, onDelivery)
		if err != nil {
			return err
		}
		c.memory = a.clients[i].memory
		return c.enter(c.name)
	}); err != nil {
		return 0, err
	}
	for range a.clients {
		if err := a.server.await("a client's last missed message", caughtUp); err != nil {
			return 0, err
		}
	}
	return int(arrived.Load()), nil
}

// absenceCost measures an absence from its cut to its last message.
func (s *server) absenceCost(clients, behind int) (figures, error) {
	a, err := newAbsence(s, clients, "absent")
	if err != nil {
		return nil, err
	}
	cut, err := s.cost(clients, a.cut)
	if err != nil {
		return nil, err
	}
	kept, err := s.cost(clients*behind, func() error { return a.miss(behind, dataSize) })
	if err != nil {
		return nil, err
	}
	var replayed int
	back, err := s.cost(clients, func() (err error) {
		replayed, err = a.comeBack()
		return err
	})
	return figures{
		cpuPerKept: kept, cpuPerCatchUp: cut + back, cpuPerReplayed: back / float64(behind), messagesReplayed: float64(replayed),
	}, err
}
