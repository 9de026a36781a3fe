//go:build !linux

package session

import "net"

// poller and polled exist only on Linux. Elsewhere each quiet socket has a waiter.
type (
	poller struct{}
	polled struct{}
)

func (*poller) add(net.Conn, *Session) *polled { return nil }

func (*polled) remove()                     {}
func (*polled) readNow([]byte) (int, error) { return 0, errNothingMore }
func (*polled) writeNow([]byte) int         { return 0 }
func (*polled) isDrained() bool             { return true }
