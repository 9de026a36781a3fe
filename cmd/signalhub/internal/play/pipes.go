package play

import (
	"context"
	"errors"
	"net"
	"net/http"
)

// serveInMemory returns a client that reaches handler, whatever the URL. Fake time stands
// still while a goroutine waits for the network, so the own hub can use no real socket.
func serveInMemory(handler http.Handler) (client *http.Client, stop func()) {
	l := pipeListener{make(chan net.Conn), make(chan struct{})}
	server := &http.Server{Handler: handler}
	go func() { _ = server.Serve(l) }()
	transport := &http.Transport{DisableKeepAlives: true, DialContext: l.dial}
	return &http.Client{Transport: transport, CheckRedirect: refuseRedirect}, func() { _ = server.Close() }
}

func refuseRedirect(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

// noNetwork keeps a script's webhooks waiting, and inside the process.
type noNetwork struct{}

func (noNetwork) RoundTrip(request *http.Request) (*http.Response, error) {
	_ = request.Body.Close()
	return nil, errors.New("the hub of signalhub play posts nothing")
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l pipeListener) dial(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	select {
	case l.conns <- loopbackConn{far}:
		return near, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l pipeListener) Close() error {
	close(l.closed)
	return nil
}

func (pipeListener) Addr() net.Addr { return loopbackConn{}.RemoteAddr() }

// loopbackConn comes from where a hub without authentication lets it in.
type loopbackConn struct{ net.Conn }

func (loopbackConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }
