package session

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

var epoch = time.UnixMilli(1_800_000_000_000)

// span favours the boundaries of the default terms.
func span(t *rapid.T, label string) time.Duration {
	base := rapid.SampledFrom([]time.Duration{0, time.Second, time.Minute, 5 * time.Minute, time.Hour, 30 * 24 * time.Hour}).Draw(t, label)
	return base + time.Duration(rapid.IntRange(-1, 1).Draw(t, label+" ms"))*time.Millisecond
}

func drawGrant(t *rapid.T, now time.Time) *auth.Grant {
	mostly := func(usual, label string) string {
		return rapid.SampledFrom([]string{usual, usual, usual, "other"}).Draw(t, label)
	}
	g := &auth.Grant{
		Actor: mostly("alice", "actor"), Subject: mostly("user", "sub"), Issuer: mostly("issuer", "iss"),
		Expiry: now.Add(max(time.Millisecond, span(t, "ttl"))),
	}
	if rapid.Bool().Draw(t, "has iat") {
		g.IssuedAt = now.Add(-span(t, "age"))
	}
	if rapid.Bool().Draw(t, "may send") {
		g.Permit("send")
	}
	return g
}

func drawMessage(t *rapid.T, now time.Time) *protocol.Envelope {
	offset := span(t, "offset") * time.Duration(rapid.SampledFrom([]int{-1, 1}).Draw(t, "sign"))
	stamp := rapid.SampledFrom([]string{"", "-1e999", "1e999", "0", fmt.Sprint(now.Add(offset).UnixMilli()), fmt.Sprint(now.UnixMilli())})
	return &protocol.Envelope{Timestamp: protocol.Value(stamp.Draw(t, "timestamp"))}
}

func TestLeaseInvariants(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		terms := &Terms{Grace: 5 * time.Minute, RefreshInterval: time.Minute, AllowSubjectChange: rapid.Bool().Draw(t, "subject may change")}
		now, jitter := epoch, rapid.Float64Range(0, 1).Draw(t, "jitter")
		first := drawGrant(t, now)
		lease := NewLease(terms, first, now, jitter)
		twin := lease // has the same life, but its refreshes carry other timestamps
		var lastAttempt, lastRefresh time.Time

		t.Repeat(map[string]func(*rapid.T){
			"wait": func(t *rapid.T) { now = now.Add(max(0, span(t, "wait"))) },
			"drop the previous token": func(t *rapid.T) {
				if lease, twin = lease.WithoutPrevious(), twin.WithoutPrevious(); lease.Previous() != nil {
					t.Fatal("it is still there")
				}
			},
			"refresh": func(t *rapid.T) {
				if wait := lease.RefreshWait(now); (wait > 0) != (now.Sub(lastAttempt) < time.Minute) || lease.RefreshWait(now.Add(wait)) != 0 {
					t.Fatalf("the limiter says %v, %v after the last attempt", wait, now.Sub(lastAttempt))
				} else if wait > 0 || !now.Before(lease.Deadline()) {
					return
				}
				lastAttempt = now
				next := drawGrant(t, now)
				if lease.CheckIdentity(next) == nil {
					lastRefresh = now
					lease = lease.Refreshed(next, drawMessage(t, now), now, jitter)
					twin = twin.Refreshed(next, drawMessage(t, now), now, jitter)
					return
				}
				before := lease
				lease, twin = lease.Attempted(now), twin.Attempted(now)
				if before.nextAttempt = lease.nextAttempt; lease != before {
					t.Fatal("a refusal changed more than the limiter")
				}
			},
			"send": func(t *rapid.T) {
				verdict := lease.Admit(drawMessage(t, now), auth.Send, "bob", now)
				inWindow := now.Sub(lastRefresh) < terms.Grace
				byCurrent := lease.Current().Allows(auth.Send, "bob")
				byPrevious := lease.Previous() != nil && lease.Previous().Allows(auth.Send, "bob")
				must := byCurrent && now.Before(lease.Current().Expiry)
				may := must || inWindow && (byCurrent || byPrevious)
				if admitted := verdict >= Admitted; admitted && (!may || !now.Before(lease.Deadline())) || !admitted && must {
					t.Fatalf("verdict %d", verdict)
				}
			},
			"": func(t *rapid.T) {
				g := lease.Current()
				if g.Actor != first.Actor || g.Issuer != first.Issuer || g.Subject != first.Subject && !terms.AllowSubjectChange {
					t.Fatal("the identity changed")
				}
				if !lease.Deadline().Equal(twin.Deadline()) || !lease.GraceEnd().Equal(twin.GraceEnd()) {
					t.Fatal("a timestamp moved the deadline")
				}
				if over := lease.Deadline().Sub(g.Expiry); over < 0 || over > terms.Grace || lastRefresh.IsZero() && over != 0 {
					t.Fatalf("the session outlives its token by %v", over)
				}
				advised := now.Add(time.Duration(lease.Advice(now).RefreshIn) * time.Millisecond)
				if lease.RefreshWait(advised) > 0 || lease.RefreshWait(lease.remindAt()) > 0 {
					t.Fatal("the advice points into the limiter")
				}
			},
		})
	})
}

func TestAdviceForACentury(t *testing.T) {
	const century = 100 * 365 * 24 * time.Hour
	advice := NewLease(&Terms{}, &auth.Grant{Expiry: epoch.Add(century)}, epoch, 1).Advice(epoch)
	if want := (century - 5*time.Minute - 30*time.Second).Milliseconds(); advice.RefreshIn != want {
		t.Errorf("refreshIn = %d, want %d", advice.RefreshIn, want)
	}
}

func TestWaitingRetryAfterSuffices(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var limit throttle
		limit.init(rapid.IntRange(1, 300).Draw(t, "rate"))
		now, step := epoch, time.Duration(rapid.IntRange(0, 1e6).Draw(t, "ns between messages"))
		for allowed := true; allowed; allowed, _ = limit.count(now) {
			now = now.Add(step)
		}
		if allowed, _ := limit.count(now.Add(limit.wait(now))); !allowed {
			t.Fatal("refused again")
		}
	})
}
