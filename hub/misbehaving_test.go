package hub_test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"

	"github.com/signalhub-go/signalhub/hub"
	"github.com/signalhub-go/signalhub/hub/internal/hubtest"
	"github.com/signalhub-go/signalhub/protocol"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

func liveHeap() int {
	runtime.GC()
	runtime.GC() // pools take two
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// frame returns a client's frame that announces size bytes, with an all-zero mask.
func frame(first byte, size int, data string) []byte {
	header := binary.BigEndian.AppendUint64([]byte{first, 0x80 | 127}, uint64(size))
	return append(append(header, 0, 0, 0, 0), data...)
}

// handshakeByHand sends the upgrade and hub:connect in one write.
func handshakeByHand(t *testing.T, w *hubtest.World) (net.Conn, *bufio.Reader) {
	conn := w.Listener().Dial()
	t.Cleanup(func() { _ = conn.Close() })
	connect := fmt.Sprintf(`{"id":"1","type":"hub:connect","metadata":{"protocolVersion":"0.1.0","authToken":%q}}`, hubtest.Token("alice"))
	fmt.Fprintf(conn, "GET /ws HTTP/1.1\r\nHost: hub\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n%s", frame(0x81, len(connect), connect))
	reader := bufio.NewReader(conn)
	response, err := http.ReadResponse(reader, nil) //nolint:bodyclose // an upgrade has none
	rig.Equal(t, err, nil)
	rig.Equal(t, response.StatusCode, http.StatusSwitchingProtocols)
	return conn, reader
}

// connectByHand also reads: all that the hub writes arrives on the channel when it hangs up.
func connectByHand(t *testing.T, w *hubtest.World) (net.Conn, <-chan string) {
	conn, reader := handshakeByHand(t, w)
	output := make(chan string, 1)
	go func() {
		all, _ := io.ReadAll(reader)
		output <- string(all)
	}()
	synctest.Wait()
	return conn, output
}

func TestMessageCutOffIsNotDelivered(t *testing.T) {
	const send = `{"id":"1","type":"hub:send","payload":{"to":"@(bob)","type":"note"}}`
	for _, cut := range [][]byte{frame(0x01, len(send), send), frame(0x81, len(send)+1, send)} {
		synctest.Test(t, func(t *testing.T) {
			w := hubtest.Start(t, hub.Config{})
			bob := w.Connect("bob")
			conn, _ := connectByHand(t, w)
			_, _ = conn.Write(cut)
			_ = conn.Close()
			synctest.Wait()
			rig.Equal(t, len(bob.Inbox), 0)
			rig.Equal(t, w.Metric("signalhub_closes_total", "connection_lost"), 1)
		})
	}
}

func TestMuteAndNeverFinishingPeersTimeOut(t *testing.T) {
	for name, misbehave := range map[string]func(net.Conn, int){
		"mute": func(net.Conn, int) {},
		"announces a terabyte and trickles": func(conn net.Conn, second int) {
			if second == 0 {
				_, _ = conn.Write(frame(0x81, 1<<40, ""))
			}
			_, _ = conn.Write([]byte(" "))
		},
		"pongs between fragments": func(conn net.Conn, second int) {
			_, _ = conn.Write(append(frame(byte(1-min(second, 1)), 1, " "), 0x8a, 0x80, 0, 0, 0, 0))
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := hubtest.Start(t, hub.Config{})
				bob, before := w.Connect("bob"), liveHeap()
				conn, output := connectByHand(t, w)
				for second := range 60 {
					rig.Equal(t, w.Metric("signalhub_connections"), 2)
					misbehave(conn, second)
					time.Sleep(time.Second)
				}
				synctest.Wait()
				rig.Equal(t, w.Metric("signalhub_closes_total", "timeout"), 1)
				rig.Equal(t, liveHeap()-before < 1<<20, true)
				said := <-output
				rig.Equal(t, strings.Contains(said, protocol.TypeConnected), true)
				rig.Equal(t, strings.Count(said, "\x89\x01"), 2) // pings at 25 and 50 s
				rig.Equal(t, strings.HasSuffix(said, "\x88\x09\x0f\xa5timeout"), true)
				bob.Subscribe("still here")
			})
		})
	}
}

func TestOversizedMessageIsNotBuffered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		conn, _ := connectByHand(t, w)
		before := liveHeap()
		_, _ = conn.Write(frame(0x81, 4<<20, strings.Repeat("x", 4<<20-1)))
		if grown := liveHeap() - before; grown > 3<<19 {
			t.Errorf("the hub holds %d bytes", grown)
		}
	})
}

func TestFloodIsClosed(t *testing.T) {
	for name, message := range map[string][]byte{
		"messages": frame(0x81, 15, `{"type":"ping"}`), "junk": frame(0x81, 1, "?"), "pings": {0x89, 0x80, 0, 0, 0, 0},
		"refreshes": frame(0x81, 37, `{"id":"1","type":"hub:refresh_token"}`),
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := hubtest.Start(t, hub.Config{})
				conn, output := connectByHand(t, w)
				for range 1999 + 10_000 {
					_, _ = conn.Write(message)
				}
				synctest.Wait()
				rig.Equal(t, w.Logs.FilterMessage("close").Len(), 0)
				_, _ = conn.Write(message)
				said := <-output
				rig.Equal(t, strings.HasSuffix(said, "\x0f\xa5rate_limited"), true)
				rig.Equal(t, strings.Count(said, protocol.TypeRateLimited), map[string]int{"messages": 10_000, "junk": 10_000}[name])
			})
		})
	}
}

func TestSocketThatTakesNothingIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		alice := w.Connect("alice")
		w.Connect("bob").Stall()
		alice.Tell(protocol.TypeSend, object{"to": "@(bob)", "type": "note"})
		time.Sleep(10*time.Second - time.Millisecond)
		rig.Equal(t, w.Metric("signalhub_connections"), 2)
		time.Sleep(time.Millisecond)
		synctest.Wait()
		rig.Equal(t, w.Metric("signalhub_connections"), 1)
		rig.Equal(t, w.Metric("signalhub_closes_total", "slow_consumer"), 1)
	})
}

var bulk = strings.Repeat("x", 100<<10)

func TestStalledSubscriberCostsOnlyItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{MaxMessageSize: 16 << 10, OutboxSize: 256 << 10}})
		publisher := w.Connect("publisher")
		var subscribers []*hubtest.Client
		for i := range 100 {
			subscribers = append(subscribers, w.Connect(fmt.Sprint("subscriber", i)))
			subscribers[i].Subscribe("news")
		}
		resume := subscribers[0].Stall()
		for n := range 50 {
			publisher.Ask(protocol.TypePublish, object{"topic": "news", "type": fmt.Sprint("story", n), "data": bulk[:8<<10]})
			publisher.Expect(protocol.TypePublished)
			for _, s := range subscribers[1:] {
				s.Expect(fmt.Sprint("story", n))
			}
			rig.Equal(t, w.Metric("signalhub_outbox_bytes") <= 256<<10, true)
		}
		resume()
		subscribers[0].Expect("story0")
		subscribers[0].ExpectClose(4005, "slow_consumer")
		rig.Equal(t, w.Metric("signalhub_outbox_bytes"), 0)
		rig.Equal(t, w.Metric("signalhub_messages_dropped_total", "session_closed") > 25, true)
	})
}

func TestPublicationIsHeldOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		for i := range 50 {
			c := w.Connect(fmt.Sprint("subscriber", i))
			c.Subscribe("news")
			c.Stall()
		}
		before := liveHeap()
		for range 7 {
			_, _ = w.Hubs[0].Publish(t.Context(), "news", hub.Message{Type: "story", Data: strings.Repeat(bulk, 10)})
		}
		synctest.Wait()
		if grown, queued := liveHeap()-before, w.Metric("signalhub_outbox_bytes"); grown > 16<<20 || queued < 250<<20 {
			t.Errorf("%v queued bytes take %d", queued, grown)
		}
	})
}

func TestFastSenderCannotCloseItsRecipient(t *testing.T) {
	for _, limits := range []hub.Limits{{}, {OutboxBudget: 8 << 20}} {
		synctest.Test(t, func(t *testing.T) {
			w := hubtest.Start(t, hub.Config{Limits: limits})
			alice := w.Connect("alice")
			for _, name := range []string{"bob", "carol", "dave"} {
				otherTab, slow := w.Connect(name), w.Connect(name)
				resume, accepted := slow.Stall(), 0
				for ; ; accepted++ {
					alice.Ask(protocol.TypeSend, object{"to": "@(" + name + ")", "type": "bulk", "data": bulk})
					if answer, _ := alice.Next(); answer.Type != protocol.TypeDeliveryAck {
						rig.Equal(t, fmt.Sprint(answer.Field("code"), answer.Field("retryable")), "recipient_busytrue")
						break
					}
					synctest.Wait()
				}
				rig.Equal(t, len(otherTab.Inbox), accepted) // a refused send reaches no tab
				if limits.OutboxBudget == 0 {
					rig.Equal(t, accepted, 41) // half of 8 MiB, and one in the writer's hands
				}
				defer func() {
					resume()
					for range accepted {
						slow.Expect("bulk")
					}
					slow.Subscribe("still here")
				}()
			}
		})
	}
}

func TestBudgetClosesTheFullest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{OutboxBudget: 8 << 20}})
		fuller, emptier := w.Connect("fuller"), w.Connect("emptier")
		fuller.Subscribe("a")
		emptier.Subscribe("b")
		fuller.Stall()
		resume := emptier.Stall()
		for _, topic := range strings.Repeat("a", 60) + strings.Repeat("b", 40) {
			_, _ = w.Hubs[0].Publish(t.Context(), string(topic), hub.Message{Type: "bulk", Data: bulk})
			rig.Equal(t, w.Metric("signalhub_outbox_bytes") <= 8<<20, true)
		}
		resume()
		for range 40 {
			emptier.Expect("bulk")
		}
		rig.Equal(t, w.Metric("signalhub_closes_total", "slow_consumer"), 1)
	})
}

func TestPeerThatStallsMidFrameCannotHoldAClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		conn, output := connectByHand(t, w)
		_, _ = conn.Write(frame(0x81, 5<<20, strings.Repeat("x", 4<<20+64<<10)))
		time.Sleep(10 * time.Second)
		synctest.Wait()
		rig.Equal(t, w.Metric("signalhub_connections"), 0)
		rig.Equal(t, strings.Contains(<-output, string(binary.BigEndian.AppendUint16(nil, uint16(websocket.StatusMessageTooBig)))), true)
	})
}

func TestSlowReaderThatKeepsReadingStays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		_, reader := handshakeByHand(t, w)
		synctest.Wait()
		rig.Equal(t, w.Hubs[0].Send(t.Context(), "@(alice)", hub.Message{Type: "bulk", Data: bulk}), nil)
		for range 6 {
			time.Sleep(9 * time.Second)
			rig.Must(reader.Discard(4096))
		}
		rig.Equal(t, w.Logs.FilterMessage("close").Len(), 0)
	})
}

func TestUnreadPongsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{MessageRate: hub.Off}})
		conn, _ := handshakeByHand(t, w)
		synctest.Wait()
		rig.Equal(t, w.Hubs[0].Send(t.Context(), "@(alice)", hub.Message{Type: "bulk", Data: bulk}), nil)
		synctest.Wait()
		ping := append([]byte{0x89, 0x80 | 125}, make([]byte, 4+125)...)
		go func() { _, _ = conn.Write(bytes.Repeat(ping, 4000)) }()
		synctest.Wait()
		rig.Equal(t, w.Metric("signalhub_closes_total", "slow_consumer"), 1)
	})
}

func TestBudgetTakesFromAClosingSessionFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{Limits: hub.Limits{OutboxBudget: 8 << 20}})
		publish := func(topic string, times int) {
			for range times {
				_, _ = w.Hubs[0].Publish(t.Context(), topic, hub.Message{Type: "bulk", Data: bulk})
			}
		}
		leaving, staying := w.Connect("leaving"), w.Connect("staying")
		leaving.Subscribe("a")
		staying.Subscribe("b")
		leaving.Stall()
		resume := staying.Stall()
		publish("a", 78)
		leaving.Tell(protocol.TypeDisconnect, nil)
		synctest.Wait()
		publish("b", 10)
		resume()
		for range 10 {
			staying.Expect("bulk")
		}
	})
}

func TestBacklogEndsWithTheToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		alice := w.Open()
		alice.Present(hubtest.Sign(hubtest.Claims("alice", time.Second, nil), hubtest.Secret))
		alice.Expect(protocol.TypeConnected)
		resume := alice.Stall()
		for range 10 {
			_ = w.Hubs[0].Send(t.Context(), "@(alice)", hub.Message{Type: "bulk", Data: bulk})
		}
		time.Sleep(2 * time.Second)
		resume()
		alice.Expect("bulk") // it was half written
		alice.ExpectClose(4001, "token_expired")
	})
}

func TestRepeatedKeyKeepsNothingLarge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := hubtest.Start(t, hub.Config{})
		alice, before := w.Connect("alice"), liveHeap()
		alice.Write(websocket.MessageText, []byte(`{"id":"1","type":"hub:register","payload":{"capabilities":[`+strings.Repeat(`"",`, 300_000)+`""],"capabilities":["a"]}}`))
		alice.Expect(protocol.TypeRegistered)
		synctest.Wait()
		rig.Equal(t, liveHeap()-before < 512<<10, true)
	})
}
