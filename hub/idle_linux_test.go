package hub_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

// bareSocket lets a test choose what shares a segment or a TLS record.
type bareSocket struct {
	net.Conn
	t      *testing.T
	under  *gatheringConn
	reader *bufio.Reader
}

// gatheringConn writes only on flush, once it has been told to gather.
type gatheringConn struct {
	*net.TCPConn
	gathers  bool
	gathered []byte
}

func (c *gatheringConn) Write(p []byte) (int, error) {
	if !c.gathers {
		return c.TCPConn.Write(p)
	}
	c.gathered = append(c.gathered, p...)
	return len(p), nil
}

func (c *gatheringConn) flush(bytes int) {
	_, _ = c.TCPConn.Write(c.gathered[:bytes])
	c.gathered = c.gathered[bytes:]
}

func onRealSockets(t *testing.T, test func(t *testing.T, w *hubtest.World, dial func() *bareSocket)) {
	for name, start := range map[string]func(http.Handler) *httptest.Server{"tcp": httptest.NewServer, "tls": httptest.NewTLSServer} {
		t.Run(name, func(t *testing.T) {
			w := hubtest.Start(t, hub.Config{Limits: hub.Limits{MessageRate: hub.Off}})
			server := start(w.Hubs[0])
			defer server.Close()
			test(t, w, func() *bareSocket {
				conn := rig.Must(new(net.Dialer).DialContext(context.Background(), "tcp", server.Listener.Addr().String()))
				t.Cleanup(func() { _ = conn.Close() })
				_ = conn.SetDeadline(time.Now().Add(rig.Patience))
				s := &bareSocket{t: t, under: &gatheringConn{TCPConn: conn.(*net.TCPConn)}}
				if s.Conn = s.under; name == "tls" {
					s.Conn = tls.Client(s.under, &tls.Config{InsecureSkipVerify: true})
				}
				s.reader = bufio.NewReader(s)
				fmt.Fprint(s, "GET / HTTP/1.1\r\nHost: hub\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n")
				s.await("\r\n\r\n")
				s.say(`{"type":"hub:connect","metadata":{"protocolVersion":"0.1.0","authToken":"` + hubtest.Token("ann") + `"}}`)
				s.await("hub:connected")
				return s
			})
		})
	}
}

func (s *bareSocket) say(text string) {
	_, _ = s.Write(append([]byte{0x81, 0x80 | 126, byte(len(text) >> 8), byte(len(text)), 0, 0, 0, 0}, text...))
}

func (s *bareSocket) await(text string) {
	for seen := ""; !strings.HasSuffix(seen, text); {
		b, err := s.reader.ReadByte()
		if err != nil {
			s.t.Errorf("%q did not come: %v", text, err)
			return
		}
		seen += string(b)
	}
}

func TestAnIdleSocketHasNoGoroutine(t *testing.T) {
	onRealSockets(t, func(_ *testing.T, w *hubtest.World, dial func() *bareSocket) {
		for range 20 {
			s := dial()
			_, _ = s.Write([]byte{0x89, 0x81, 0, 0, 0, 0, '!'}) // a ping, after which the library would wait
			s.await("\x01!")
		}
		w.Eventually("no session has a goroutine", func() bool {
			var stacks strings.Builder
			_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1)
			return !strings.Contains(stacks.String(), "session.(*Session)")
		})
	})
}

func TestNoByteThatCameTogetherIsLeftUnread(t *testing.T) {
	onRealSockets(t, func(_ *testing.T, w *hubtest.World, dial func() *bareSocket) {
		const header, readBuffer = 8, 16 << 10
		heartbeat := func(id, size int) string {
			text := fmt.Sprintf(`{"id":"h%d","type":"hub:heartbeat"}`, id)
			return text + strings.Repeat(" ", size-header-len(text))
		}
		s := dial()
		s.under.gathers = true
		for _, sizes := range [][]int{{64, 64, 64}, {readBuffer, 64}, {readBuffer}, {readBuffer - 1, 64, 3 * readBuffer, 64}} {
			for id, size := range sizes {
				s.say(heartbeat(id, size))
			}
			s.say(heartbeat(9, 64))
			s.under.flush(len(s.under.gathered) - 5) // the last frame, or record, is not whole
			s.await(fmt.Sprintf(`"h%d"`, len(sizes)-1))
			s.under.flush(5)
			s.await(`"h9"`)
		}

		s.say(heartbeat(0, 64))
		s.under.flush(len(s.under.gathered))
		_ = s.under.CloseWrite() // which may share its event with the bytes
		_, _ = io.Copy(io.Discard, s.reader)
		w.Eventually("the end is seen", func() bool { return w.Metric("signalhub_connections") == 0 })
	})
}

func TestSocketsThatShareDescriptorsInTurnAreAllServed(t *testing.T) {
	onRealSockets(t, func(_ *testing.T, w *hubtest.World, dial func() *bareSocket) {
		var clients sync.WaitGroup
		for range 8 {
			clients.Go(func() {
				for range 25 {
					s := dial()
					s.say(`{"type":"ping"}`)
					s.await("pong")
					s.say(`{"type":"ping"}`) // whose event may come when the descriptor is another's
					_ = s.under.Close()
				}
			})
		}
		clients.Wait()
		w.Eventually("all have left", func() bool { return w.Metric("signalhub_connections") == 0 })
	})
}
