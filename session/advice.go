package session

import (
	"time"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	minLead = time.Minute
	maxLead = 5 * time.Minute
	// maxReminderDelay is how long a client's own timer gets before the hub reminds it.
	maxReminderDelay = 10 * time.Second
)

// adviseRefresh picks the moment for a refresh: early enough to retry before
// expiry, and late enough that a short token does not cause a loop.
func adviseRefresh(grant *auth.Grant, now time.Time, jitter float64) time.Time {
	start := grant.IssuedAt
	if start.IsZero() || start.After(now) {
		start = now
	}
	lifetime := grant.Expiry.Sub(start)
	lead := min(max(lifetime/10*3, minLead), maxLead, lifetime/2)
	lead += time.Duration(jitter * float64(lead) / 10)
	return later(grant.Expiry.Add(-lead), now)
}

// Advice returns what a client is told about its token.
func (l Lease) Advice(now time.Time) protocol.Lease {
	return protocol.Lease{
		TokenExpiresAt: l.current.Expiry.UnixMilli(),
		ExpiresIn:      max(0, l.current.Expiry.UnixMilli()-now.UnixMilli()),
		RefreshIn:      max(0, l.refreshAt.UnixMilli()-now.UnixMilli(), ceilMillis(l.RefreshWait(now))),
	}
}

// remindAt returns when a client that has not refreshed gets hub:token_expiring.
func (l Lease) remindAt() time.Time {
	due := later(l.refreshAt, l.nextAttempt)
	end := l.current.Expiry
	if !end.After(due) {
		end = l.Deadline()
	}
	return due.Add(min(maxReminderDelay, end.Sub(due).Abs()/4))
}

// ceilMillis rounds up, so that waiting for the result always suffices.
func ceilMillis(d time.Duration) int64 { return (d + time.Millisecond - 1).Milliseconds() }
