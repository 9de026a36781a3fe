//go:build unix

package main

import (
	"math"
	"syscall"
)

// socketRoom returns how many sockets fit below the file limit, with some left
// for the store, probes and the requests that are turned away.
func socketRoom() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil || limit.Cur > math.MaxInt32 {
		return math.MaxInt32
	}
	files := int(limit.Cur)
	return files - min(files/4, 1000)
}
