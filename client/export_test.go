package client

import (
	"testing"
	"time"
)

// SkewWallClock moves the wall clock of all clients until the test ends.
func SkewWallClock(t *testing.T, by time.Duration) {
	wallSkew.Add(int64(by))
	t.Cleanup(func() { wallSkew.Add(-int64(by)) })
}
