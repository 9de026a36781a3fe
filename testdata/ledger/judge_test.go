package ledger

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

var (
	toBob     = Stream{Address, "bob"}
	news      = Stream{Topic, "news"}
	everybody = Stream{Kind: Broadcast}
	bob       = Feed{"bob", toBob}
	bobsNews  = Feed{"bob", news}
	annsNews  = Feed{"ann", news}
)

// faultless returns a record in which message n is called at n+1 seconds.
func faultless() *Record {
	l := New()
	for _, feed := range []Feed{bob, bobsNews, annsNews, {"ann", everybody}, {"bob", everybody}} {
		l.Listen(feed)
	}
	time.Sleep(time.Second)
	for _, step := range []struct {
		sender  string
		stream  Stream
		outcome Outcome
		to      []string
	}{
		0: {"ann", toBob, Accepted, []string{"bob"}},
		1: {"ann", toBob, Told, []string{"bob"}},
		2: {"ann", toBob, Told, []string{"bob"}},
		3: {"ann", toBob, Accepted, []string{"bob"}},
		4: {"ann", news, Accepted, []string{"ann", "bob"}},
		5: {"cy", news, Accepted, []string{"ann", "bob"}},
		6: {"ann", everybody, Accepted, []string{"bob"}},
	} {
		number := l.Call(step.sender, step.stream)
		l.Answer(number, Answer{Outcome: step.outcome})
		for _, client := range step.to {
			l.Receive(Feed{client, step.stream}, number)
		}
		time.Sleep(time.Second)
	}
	return l.Record()
}

type change = func(*Record)

func got(feed Feed, numbers ...int) change { return func(r *Record) { r.Received[feed] = numbers } }

// sendEnded changes the outcome of the last send to Bob.
func sendEnded(outcome Outcome) change {
	return func(r *Record) { r.Calls[3].Answer = Answer{Outcome: outcome, Code: "unavailable"} }
}

func gap(feed Feed, at time.Duration) change {
	return func(r *Record) { r.Gaps = append(r.Gaps, Gap{feed, "data_lost", at}) }
}

func permitted(cause Cause) change { return func(r *Record) { r.Causes = append(r.Causes, cause) } }

func revoked(client string, at time.Duration) change {
	return func(r *Record) { r.Revoked[client] = at }
}

func failedTell(at time.Duration) change {
	return func(r *Record) {
		r.FailedTells = append(r.FailedTells, FailedTell{"ann", Answer{Outcome: Refused, Code: "unavailable"}, at})
	}
}

func TestDoctoredRecords(t *testing.T) {
	const early, late = time.Second / 2, 10 * time.Second
	crash := permitted(Cause{Gaps: []string{"data_lost"}, Unknown: true})
	outage := permitted(Cause{Refusals: []string{"unavailable"}})
	overlap := func(r *Record) { r.Calls[4].Answered = late }
	for _, test := range []struct {
		name    string
		changes []change
		want    []Breach
	}{
		{"untouched", nil, nil},
		{"a replay skips a tell", []change{got(bob, 0, 2, 3)}, []Breach{Lost}},
		{"the first is lost", []change{got(bob, 1, 2, 3)}, []Breach{Lost}},
		{"the last is lost", []change{got(bob, 0, 1, 2)}, []Breach{Lost}},
		{"one subscriber gets nothing", []change{got(annsNews)}, []Breach{Lost, Lost}},
		{"a broadcast is lost", []change{got(Feed{"bob", everybody})}, []Breach{Lost}},
		{"a late subscriber is owed less", []change{got(annsNews, 5), func(r *Record) { r.Listening[annsNews] = 5*time.Second + early }}, nil},

		{"a repeat is accepted", []change{got(bob, 0, 1, 2, 1, 3)}, []Breach{Doubled}},
		{"a gap excuses no double", []change{crash, gap(bob, late), got(bob, 0, 1, 2, 3, 3)}, []Breach{Doubled}},
		{"an unknown outcome excuses no double", []change{crash, sendEnded(Unknown), got(bob, 0, 1, 2, 3, 3)}, []Breach{Doubled}},

		{"two tells are swapped", []change{got(bob, 0, 2, 1, 3)}, []Breach{OutOfOrder}},
		{"two senders are swapped for all", []change{got(bobsNews, 5, 4), got(annsNews, 5, 4)}, []Breach{OutOfOrder, OutOfOrder}},
		{"overlapping calls have either order", []change{overlap, got(bobsNews, 5, 4), got(annsNews, 5, 4)}, nil},
		{"but the same for all", []change{overlap, got(bobsNews, 5, 4)}, []Breach{OutOfOrder}},

		{"an invented message", []change{got(bob, 0, 1, 2, 3, 99)}, []Breach{Stray}},
		{"another stream's message", []change{got(bob, 0, 1, 2, 3, 4)}, []Breach{Stray}},
		{"another's address", []change{got(Feed{"ann", toBob}, 0)}, []Breach{Stray}},
		{"one's own broadcast", []change{got(Feed{"ann", everybody}, 6)}, []Breach{Stray}},

		{"a refused one arrives", []change{outage, sendEnded(Refused)}, []Breach{RefusedArrived}},
		{"a refusal with a cause", []change{outage, sendEnded(Refused), got(bob, 0, 1, 2)}, nil},
		{"a refusal with the wrong cause", []change{crash, sendEnded(Refused), got(bob, 0, 1, 2)}, []Breach{Unexplained}},
		{"an unknown outcome with the wrong cause", []change{outage, sendEnded(Unknown)}, []Breach{Unexplained}},
		{"an unknown outcome before its cause", []change{permitted(Cause{Unknown: true, From: late}), sendEnded(Unknown)}, []Breach{Unexplained}},
		{"an unknown outcome with a cause", []change{crash, sendEnded(Unknown), got(bob, 0, 1, 2)}, nil},
		{"a call never returns", []change{crash, sendEnded(Unanswered)}, []Breach{Unexplained}},
		{"a failed tell without a cause", []change{failedTell(late), got(bob, 0, 2, 3)}, []Breach{Unexplained, Lost}},
		{"a failed tell excuses one", []change{outage, failedTell(late), got(bob, 0, 3)}, []Breach{Lost}},
		{"and none that came later", []change{outage, failedTell(early), got(bob, 0, 2, 3)}, []Breach{Lost}},

		{"a gap without a cause excuses nothing", []change{gap(bob, late), got(bob, 0, 1, 2)}, []Breach{FalseGap, Lost}},
		{"a gap of the wrong reason", []change{permitted(Cause{Gaps: []string{"window"}}), gap(bob, late)}, []Breach{FalseGap}},
		{"a gap before its cause", []change{permitted(Cause{Gaps: []string{"data_lost"}, From: late}), gap(bob, early)}, []Breach{FalseGap}},
		{"a gap excuses what came before", []change{crash, gap(bob, late), got(bob, 0)}, nil},
		{"but not what came after", []change{crash, gap(bob, early), got(bob, 0, 1, 2)}, []Breach{Lost}},
		{"nor another stream", []change{crash, gap(bobsNews, late), got(bob, 0, 1, 2)}, []Breach{Lost}},
		{"a cause excuses no silent loss", []change{crash, got(bob, 0, 1, 2)}, []Breach{Lost}},

		{"a revoked recipient misses the end", []change{revoked("bob", late), got(bob, 0, 1)}, nil},
		{"but not the middle", []change{revoked("bob", late), got(bob, 0, 2, 3)}, []Breach{Lost}},
		{"nor what is long overdue", []change{revoked("bob", time.Hour), got(bob, 0, 1, 2)}, []Breach{Lost}},
		{"a revoked sender loses its last calls", []change{revoked("ann", early), sendEnded(Unknown), got(bob, 0, 1)}, nil},
		{"but none that was accepted", []change{revoked("ann", early), got(bob, 0, 1, 2)}, []Breach{Lost}},
		{"and none fails before the revocation", []change{revoked("ann", late), sendEnded(Unknown)}, []Breach{Unexplained}},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				record := faultless()
				for _, apply := range test.changes {
					apply(record)
				}
				findings := record.Judge()
				if !slices.EqualFunc(findings, test.want, func(f Finding, want Breach) bool { return f.Breach == want }) {
					t.Errorf("got %q, want %q", findings, test.want)
				}
			})
		})
	}
}
