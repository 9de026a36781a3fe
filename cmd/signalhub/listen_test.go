package main

import (
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/testdata/rig"
)

func TestIdleHTTPConnectionsMakeRoom(t *testing.T) {
	l := listener{Listener: rig.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))}
	defer serveHTTP(l, 3, http.NotFoundHandler(), zap.NewNop(), make(chan error, 1))()
	var squatters []net.Conn
	for range 3 {
		conn := rig.Must(new(net.Dialer).DialContext(t.Context(), "tcp", l.Addr().String()))
		defer conn.Close()
		squatters = append(squatters, conn)
	}
	rig.Equal(t, rig.Call("GET", l.url("http"), "").Status, 404)
	_ = squatters[0].SetReadDeadline(time.Now().Add(requestTimeout / 2))
	_, err := squatters[0].Read(make([]byte, 1))
	rig.Equal(t, err, io.EOF)
}
