package client

import (
	"testing"
	"time"
)

func TestNoDrawMakesMoreThanFifteenAttemptsInTwentySeconds(t *testing.T) {
	pace := backoff{least: 500 * time.Millisecond, most: 30 * time.Second}
	clock := time.Now()
	var attempts []time.Time
	for i := range 100 {
		attempts = append(attempts, clock)
		if i >= 15 && clock.Sub(attempts[i-15]) <= 20*time.Second {
			t.Fatalf("attempt %d came %v after attempt %d", i, clock.Sub(attempts[i-15]), i-15)
		}
		pace.failed(clock, 0) // as if every draw were zero
		clock = clock.Add(pace.embargo(clock))
	}
}
