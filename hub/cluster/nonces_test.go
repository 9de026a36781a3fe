package cluster

import (
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestNonceReserveIsBounded(t *testing.T) {
	var reserve nonceReserve
	now := time.Unix(1_000_000, 0)
	for range maxReserveNonces {
		rig.Equal(t, reserve.take(now, time.Hour), true)
	}
	rig.Equal(t, reserve.take(now.Add(time.Hour), time.Hour), false)
	rig.Equal(t, reserve.take(now.Add(61*time.Minute), time.Hour), true)
}
