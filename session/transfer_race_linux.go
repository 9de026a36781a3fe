//go:build race

package session

import (
	"errors"

	"golang.org/x/sys/unix"
)

// transfer goes through Read and Write, by which the race detector learns that a message
// orders its sender before its recipient. Users' tests rely on that.
func transfer(trap, fd uintptr, p []byte, flags uintptr) (n int, errno unix.Errno) {
	var err error
	switch {
	case trap == unix.SYS_SENDTO:
		n, err = unix.Write(int(fd), p)
	case flags == 0:
		n, err = unix.Read(int(fd), p)
	default:
		n, _, err = unix.Recvfrom(int(fd), p, int(flags))
	}
	errno, _ = errors.AsType[unix.Errno](err)
	return max(n, 0), errno
}
