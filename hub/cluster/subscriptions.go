package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/redis/rueidis"
)

// movedWait lets the shards agree on who owns a slot.
const movedWait = 50 * time.Millisecond

// subscriptions is what Redis has been told about Cluster.channels. Its maps
// and round are under Cluster.mu.
type subscriptions struct {
	shards
	byChannel map[string]*subscription
	dirty     map[string]struct{} // channels whose subscription may not be as wanted
	moved     map[string]struct{} // those that owe their sessions a gap
	round     chan struct{}       // closed and replaced as subscriptions go live
	wake      chan struct{}
}

type subscription struct {
	shard *shard
	live  bool
}

func (s *subscriptions) init() {
	s.byChannel, s.dirty, s.moved = map[string]*subscription{}, map[string]struct{}{}, map[string]struct{}{}
	s.round, s.wake, s.byAddress = make(chan struct{}), make(chan struct{}, 1), map[string]*shard{}
}

func (s *subscriptions) touch(channel string) {
	s.dirty[channel] = struct{}{}
	signal(s.wake)
}

// Retain implements hub.Cluster.
func (c *Cluster) Retain(channel string) { c.use(channel, 1) }

// Release implements hub.Cluster.
func (c *Cluster) Release(channel string) { c.use(channel, -1) }

func (c *Cluster) use(channel string, change int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.channels[channel]
	if c.channels[channel] += change; before+change == 0 {
		delete(c.channels, channel)
	}
	if c.link != nil && (before == 0 || before+change == 0) {
		c.link.subscriptions.touch(channel)
	}
}

// Listen implements hub.Cluster.
func (c *Cluster) Listen(channel string) error {
	l, err := c.readyLink()
	if err != nil {
		return err
	}
	c.Retain(channel)
	if l.awaitLive(channel) != nil {
		c.Release(channel)
		return errUnavailable
	}
	return nil
}

// awaitLive returns when channel is subscribed to, or no longer wanted.
func (l *link) awaitLive(channel string) error {
	var deadline <-chan time.Time
	for {
		l.mu.Lock()
		s, round, wanted := l.subscriptions.byChannel[channel], l.subscriptions.round, l.wants(channel)
		live := s != nil && s.live
		l.mu.Unlock()
		if live || !wanted {
			return nil
		}
		if deadline == nil {
			deadline = time.After(timeout)
		}
		select {
		case <-round:
		case <-deadline:
			return errors.New("a subscription has not gone through")
		case <-l.ctx.Done():
			return context.Cause(l.ctx)
		}
	}
}

// wants needs Cluster.mu.
func (l *link) wants(channel string) bool { return l.channels[channel] > 0 || channel == inbox(l.id) }

func (l *link) listenToAll() error {
	if err := l.checkShards(); err != nil {
		return err
	}
	l.mu.Lock()
	l.link = l
	channels := append(slices.Collect(maps.Keys(l.channels)), inbox(l.id))
	for _, channel := range channels {
		l.subscriptions.touch(channel)
	}
	l.mu.Unlock()
	if err := l.reconcile(); err != nil {
		return err
	}
	l.work.Go(l.keepSubscriptions)
	for _, channel := range channels {
		if err := l.awaitLive(channel); err != nil {
			return err
		}
	}
	return nil
}

func (l *link) keepSubscriptions() {
	for {
		select {
		case <-l.subscriptions.wake:
			if err := l.reconcile(); err != nil {
				l.fail(err)
			}
		case <-l.ctx.Done():
			return
		}
	}
}

// reconcile makes the dirty channels' subscriptions what is wanted.
func (l *link) reconcile() error {
	l.mu.Lock()
	dirty := l.subscriptions.dirty
	l.subscriptions.dirty = map[string]struct{}{}
	l.mu.Unlock()
	l.pending.Add(1)
	defer l.pending.Add(-1)

	changes := map[*shard][]change{}
	for channel := range dirty {
		owner, err := l.shardOf(channel)
		if err != nil {
			return err
		}
		if on, c := l.plan(channel, owner); on != nil {
			changes[on] = append(changes[on], c)
		}
	}
	for shard, all := range changes {
		for batch := range slices.Chunk(all, maxBatch) {
			if err := l.apply(shard, batch); err != nil {
				return err
			}
		}
	}
	return nil
}

// change subscribes to a channel or, without a subscription, unsubscribes.
type change struct {
	channel      string
	subscription *subscription
}

// plan notes a change before Redis hears of it, so that unsubscribed can tell
// Redis's doing from ours.
func (l *link) plan(channel string, owner *shard) (on *shard, c change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.subscriptions
	existing, wanted := s.byChannel[channel], l.wants(channel)
	switch {
	case wanted && existing == nil:
		s.byChannel[channel] = &subscription{shard: owner}
		return owner, change{channel, s.byChannel[channel]}
	case !wanted:
		delete(s.moved, channel)
		if delete(s.byChannel, channel); existing != nil {
			return existing.shard, change{channel: channel}
		}
	}
	return nil, c
}

func (l *link) apply(on *shard, changes []change) error {
	commands := make([]rueidis.Completed, len(changes))
	for i, c := range changes {
		if c.subscription != nil {
			commands[i] = l.client.B().Ssubscribe().Channel(l.namespace + c.channel).Build()
		} else {
			commands[i] = l.client.B().Sunsubscribe().Channel(l.namespace + c.channel).Build()
		}
	}
	ctx, cancel := context.WithTimeout(l.ctx, timeout)
	defer cancel()
	gaps, misdirected, err := l.settle(changes, on.connection.DoMulti(ctx, commands...))
	for _, channel := range gaps {
		l.node.Gap(channel)
	}
	if err == nil && misdirected {
		time.Sleep(movedWait)
		return l.checkShards()
	}
	return err
}

func (l *link) settle(changes []change, results []rueidis.RedisResult) (gaps []string, misdirected bool, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.subscriptions
	for i, c := range changes {
		switch err := results[i].Error(); {
		case err != nil && !strings.HasPrefix(err.Error(), "MOVED "):
			failure = err
		case c.subscription == nil || s.byChannel[c.channel] != c.subscription:
		case err != nil:
			misdirected = true
			delete(s.byChannel, c.channel)
			s.touch(c.channel)
		default:
			c.subscription.live = true
			if _, moved := s.moved[c.channel]; moved {
				gaps = append(gaps, c.channel)
				delete(s.moved, c.channel)
			}
		}
	}
	close(s.round)
	s.round = make(chan struct{})
	return gaps, misdirected, failure
}

// unsubscribed hears when a subscription ends. If we did not ask, its slot has moved.
func (l *link) unsubscribed(on *shard, channel string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.subscriptions
	if existing := s.byChannel[channel]; existing == nil || existing.shard != on {
		return
	}
	if channel == inbox(l.id) {
		l.fail(errors.New("the node's own channel has moved to another shard")) // what it missed cannot be asked for again
	}
	delete(s.byChannel, channel)
	s.moved[channel] = struct{}{}
	s.touch(channel)
}
