package memory

import "testing"

func TestOnlyTheEndOfABurstCounts(t *testing.T) {
	const live = 100 << 20
	for name, c := range map[string]struct {
		kibEach []uint64
		want    int
	}{
		"a burst":     {[]uint64{20_000, 20_000, 10, 10}, 1},
		"a blip":      {[]uint64{5000, 10, 5000, 10, 20_000, 10}, 0},
		"light load":  {[]uint64{900, 900, 900, 900}, 0},
		"steady load": {[]uint64{50_000, 50_000, 50_000}, 0},
	} {
		var watch activity
		allocated, returns := uint64(0), 0
		for _, kib := range c.kibEach {
			if allocated += kib << 10; watch.hasCalmedDown(allocated, live) {
				returns++
			}
		}
		if returns != c.want {
			t.Errorf("%s: memory is returned %d times", name, returns)
		}
	}
}
