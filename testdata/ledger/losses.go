package ledger

import (
	"slices"
	"time"
)

// longestDelay is how long a message may be under way across spoilt links and
// restarts. A revocation excuses nothing older.
const longestDelay = time.Minute

// checkLosses goes through the calls, not the arrivals, so it sees a loss that nothing follows.
func (j *judge) checkLosses(feed Feed, arrivals []int) {
	arrived := map[int]bool{}
	reached := newProgress(j.Calls)
	for _, number := range arrivals {
		arrived[number] = true
		reached.add(number)
	}
	for _, number := range j.byStream[feed.Stream] {
		call := j.Calls[number]
		if arrived[number] || !j.isOwed(feed, call) {
			continue
		}
		_, isHole := reached.successor(number)
		switch {
		case j.lastGap[feed] > call.Called:
		case !isHole && j.revokedBy(feed.Client, call.Answered+longestDelay):
		case !isHole && call.Outcome == Told && j.revokedBy(call.Sender, call.Answered+longestDelay):
		case call.Outcome == Told && j.matchFailedTell(call):
		default:
			j.find(Lost, "%s never got %s", feed.Client, j.describe(number))
		}
	}
}

func (j *judge) isOwed(feed Feed, call Call) bool {
	return (call.Outcome == Accepted || call.Outcome == Told) && call.isFor(feed) && call.Called >= j.Listening[feed]
}

// matchFailedTell uses up a failure that may be this tell's, so that each excuses only one.
func (j *judge) matchFailedTell(call Call) bool {
	failures := j.failedTells[call.Sender]
	i := slices.IndexFunc(failures, func(failed FailedTell) bool {
		return call.Called <= failed.At && failed.At-call.Called <= longestDelay
	})
	if i >= 0 {
		j.failedTells[call.Sender] = slices.Delete(failures, i, i+1)
	}
	return i >= 0
}
