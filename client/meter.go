package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"

	"github.com/coder/websocket"
	"github.com/go-json-experiment/json"
)

// meter lies under the WebSocket library, and counts bytes where that shows only
// whole messages.
type meter struct {
	transport     http.RoundTripper
	stream        io.ReadWriteCloser
	conn          atomic.Pointer[net.Conn] // under stream, if the transport tells
	read, written atomic.Int64
}

func dialMetered(ctx context.Context, url string, given *http.Client) (*websocket.Conn, *meter, error) {
	metered := *cmp.Or(given, http.DefaultClient)
	m := &meter{transport: metered.Transport}
	if m.transport == nil {
		m.transport = http.DefaultTransport
	}
	metered.Transport = m
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) { m.conn.Store(&got.Conn) }})
	socket, response, err := websocket.Dial(ctx, url, &websocket.DialOptions{HTTPClient: &metered}) //nolint:bodyclose // Dial does
	if err != nil && response != nil && response.Body != nil {
		var refusal struct {
			Error   string `json:"error"`
			Message string `json:"message"`
		}
		if json.UnmarshalRead(response.Body, &refusal) == nil && refusal.Error != "" {
			err = fmt.Errorf("%w: %q", err, refusal.Error+": "+refusal.Message)
		}
	}
	return socket, m, err
}

// RoundTrip puts m in the place of an upgraded connection.
func (m *meter) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := m.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if stream, ok := response.Body.(io.ReadWriteCloser); ok && response.StatusCode == http.StatusSwitchingProtocols {
		m.stream = stream
		response.Body = m
	}
	return response, nil
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.stream.Read(p)
	m.read.Add(int64(n))
	return n, err
}

func (m *meter) Write(p []byte) (int, error) {
	n, err := m.stream.Write(p)
	m.written.Add(int64(n))
	return n, err
}

// Close does not wait for the peer, as TLS would for five seconds.
func (m *meter) Close() error {
	if conn := m.conn.Load(); conn != nil {
		if secure, ok := (*conn).(*tls.Conn); ok {
			_ = secure.NetConn().Close()
		}
	}
	return m.stream.Close()
}
