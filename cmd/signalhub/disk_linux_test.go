package main

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestDiskThatTakesNoWriteGives503(t *testing.T) {
	t.Parallel()
	h := rig.StartHub(t)
	pair := h.Login("alice")
	var usual unix.Rlimit
	rig.Equal(t, unix.Prlimit(h.PID(), unix.RLIMIT_FSIZE, nil, &usual), nil)
	rig.Equal(t, unix.Prlimit(h.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 0, Max: usual.Max}, nil), nil)
	refused := h.Rotate(pair, "")
	rig.Equal(t, refused.Text("error")+" "+refused.Header.Get("Retry-After"), "UNAVAILABLE 1")
	rig.Connect(t, h.SocketURL, pair.Text("accessToken"))

	rig.Equal(t, unix.Prlimit(h.PID(), unix.RLIMIT_FSIZE, &usual, nil), nil)
	rig.Equal(t, h.Rotate(pair, "").Status, 200)
}

func TestDiskThatTakesNoWriteRefusesMail(t *testing.T) {
	t.Parallel()
	h := rig.StartHub(t, storedFlags...)
	sendOnce(h, "before", 1)
	var usual unix.Rlimit
	rig.Equal(t, unix.Prlimit(h.PID(), unix.RLIMIT_FSIZE, nil, &usual), nil)
	rig.Equal(t, unix.Prlimit(h.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 0, Max: usual.Max}, nil), nil)
	expectRefusal(t, h, "the disk is full")
	rig.Equal(t, unix.Prlimit(h.PID(), unix.RLIMIT_FSIZE, &usual, nil), nil)
	h.Kill()
	h.Start()
	rig.Equal(t, sendOnce(h, "before", 1).Text("duplicate"), "true")
	expectRecovery(t, h, "2")
}
