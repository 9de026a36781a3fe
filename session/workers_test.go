package session

import (
	"sync"
	"testing"
	"testing/synctest"
)

func TestTasksThatWaitHoldUpNoOthers(t *testing.T) {
	synctest.Test(t, func(*testing.T) { // which fails if a task, or a worker after Stop, is left
		w := NewWorkers()
		for range 3 {
			var started, ended sync.WaitGroup
			started.Add(3 * maxIdleWorkers)
			ended.Add(3 * maxIdleWorkers)
			for range 3 * maxIdleWorkers {
				w.run(func(*Session) {
					started.Done()
					started.Wait()
					ended.Done()
				}, nil)
			}
			ended.Wait()
			synctest.Wait()
			if w.idle != maxIdleWorkers {
				t.Errorf("%d workers are kept", w.idle)
			}
		}
		w.Stop()
	})
}
