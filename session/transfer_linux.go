//go:build !race

package session

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func transfer(trap, fd uintptr, p []byte, flags uintptr) (int, unix.Errno) {
	return callKernel(trap, fd, unsafe.Pointer(&p[0]), len(p), flags)
}
