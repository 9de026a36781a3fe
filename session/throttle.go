package session

import (
	"time"

	"golang.org/x/time/rate"
)

// throttle limits the messages of one session.
type throttle struct {
	messages *rate.Limiter // nil if there is no limit
	// excess tells a burst from a flood: it forgives ten seconds' worth of
	// messages over the limit, and regains that in a hundred.
	excess *rate.Limiter
}

func (t *throttle) init(perSecond int) {
	if perSecond > 0 {
		t.messages = rate.NewLimiter(rate.Limit(perSecond), 2*perSecond)
		t.excess = rate.NewLimiter(rate.Limit(perSecond)/10, 10*perSecond)
	}
}

func (t *throttle) count(now time.Time) (allowed, flooding bool) {
	if t.messages == nil || t.messages.AllowN(now, 1) {
		return true, false
	}
	return false, !t.excess.AllowN(now, 1)
}

// wait returns how long it is until a message is allowed again.
func (t *throttle) wait(now time.Time) time.Duration {
	seconds := (1 - t.messages.TokensAt(now)) / float64(t.messages.Limit())
	wait := max(time.Duration(seconds*float64(time.Second)).Truncate(time.Millisecond), time.Millisecond)
	if t.messages.TokensAt(now.Add(wait)) < 1 {
		wait += time.Millisecond // asking the limiter settles float rounding
	}
	return wait
}

// holdBack paces what a client sends again after a drop, as a refusal would break
// its order. It leaves half of the burst for what follows, and returns the time.
func (t *throttle) holdBack(now time.Time) time.Time {
	if t.messages == nil {
		return now
	}
	perSecond := float64(t.messages.Limit())
	if lacking := perSecond + 1 - t.messages.TokensAt(now); lacking > 0 {
		time.Sleep(time.Duration(lacking / perSecond * float64(time.Second)))
		return time.Now()
	}
	return now
}
