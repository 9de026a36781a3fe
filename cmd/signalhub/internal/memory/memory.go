// Package memory gives memory back to the system after a busy time. Left alone,
// Go keeps it for minutes, since a quiet process has no cause to collect.
package memory

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const interval = 500 * time.Millisecond

// ReturnWhenQuiet runs until ctx ends.
func ReturnWhenQuiet(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	var watch activity
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		if metrics.Read(samples); watch.hasCalmedDown(samples[0].Value.Uint64(), samples[1].Value.Uint64()) {
			runtime.GC() // what is pooled goes only with the second collection
			debug.FreeOSMemory()
		}
	}
}

type activity struct{ allocated, burst uint64 }

// hasCalmedDown is given the bytes allocated so far and those in use. Its limits
// grow with the heap, as the cost of a collection does, and steady load of any
// size never meets them.
func (a *activity) hasCalmedDown(allocated, live uint64) bool {
	recent := allocated - a.allocated
	a.allocated = allocated
	if recent > max(256<<10, live/100) {
		a.burst += recent
		return false
	}
	worthwhile := a.burst > max(4<<20, live/4)
	a.burst = 0
	return worthwhile
}
