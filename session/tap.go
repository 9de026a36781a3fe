package session

import (
	"sync/atomic"

	"github.com/signalhub-go/signalhub/protocol"
)

// Tap lets a hub see what its sessions queue.
type Tap struct {
	IsOn atomic.Bool
	// Queued is called while IsOn, under the lock of the session's outbox.
	Queued func(to Handler, f protocol.Frame, isReplay bool)
}
