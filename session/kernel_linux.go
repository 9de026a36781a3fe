package session

import (
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socketCall is pooled with its closure, which would otherwise be made for every message.
type socketCall struct {
	trap, flags uintptr
	p           []byte
	n           int
	errno       unix.Errno
	do          func(fd uintptr)
}

var socketCalls = sync.Pool{New: func() any {
	c := new(socketCall)
	c.do = func(fd uintptr) { c.n, c.errno = transfer(c.trap, fd, c.p, c.flags) }
	return c
}}

func (socket *polled) call(trap uintptr, p []byte, flags uintptr) (n int, errno unix.Errno) {
	c := socketCalls.Get().(*socketCall)
	defer socketCalls.Put(c)
	c.trap, c.p, c.flags = trap, p, flags
	err := socket.raw.Control(c.do)
	c.p = nil
	if err != nil {
		return 0, unix.EBADF
	}
	return c.n, c.errno
}

func takeEvents(epoll uintptr, events []unix.EpollEvent) (int, unix.Errno) {
	return callKernel(unix.SYS_EPOLL_PWAIT, epoll, unsafe.Pointer(&events[0]), len(events), 0)
}

// callKernel makes a system call that never waits, and so need not tell the scheduler. That
// would wake its monitor thread, which on a quiet hub costs more than the message.
func callKernel(trap, fd uintptr, buffer unsafe.Pointer, size int, last uintptr) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(trap, fd, uintptr(buffer), uintptr(size), last, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
