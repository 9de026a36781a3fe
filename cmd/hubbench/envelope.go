package main

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"strconv"
)

// hubDialect is Signal Hub's protocol, on the released envelope or on the compact wire.
type hubDialect struct{ compact bool }

const (
	// hubID is as long as the UUIDs that clients of the envelope use, and compactID as the ids of the shipped clients.
	hubID      = `{"id":"00000000-0000-4000-8000-000000000000` + afterHubID
	compactID  = `{"id":"000000000000` + afterHubID
	afterHubID = `","timestamp":1800000000000,`

	compactIDLength = 12
	compactWire     = `"wire":"compact"`
)

// head begins a request.
func (d hubDialect) head() string {
	if d.compact {
		return compactID
	}
	return hubID
}

// openConnect leaves the metadata open.
func (d hubDialect) openConnect(b []byte, token string) []byte {
	b = join(b, d.head(), `"type":"hub:connect","metadata":{"protocolVersion":"0.1.0","authToken":"`, token, `"`)
	if d.compact {
		return join(b, ",", compactWire)
	}
	return b
}

func (d hubDialect) connect(b []byte, token string) []byte {
	return join(d.openConnect(b, token), "}}")
}

func (d hubDialect) subscribe(b []byte, topic string) []byte {
	return join(b, d.head(), `"type":"hub:subscribe","payload":{"topic":"`, topic, `"}}`)
}

func (d hubDialect) publish(b []byte, topic string, data []byte) []byte {
	return append(append(join(b, d.head(), `"type":"hub:publish","payload":{"topic":"`, topic, `","type":"n","data":`), data...), "}}"...)
}

func (d hubDialect) send(b []byte, to string, data []byte) []byte {
	return append(append(join(b, d.head(), `"type":"hub:send","payload":{"to":"@(`, to, `)","type":"n","data":`), data...), "}}"...)
}

func (d hubDialect) refresh(b []byte, token, nonce string) []byte {
	return join(b, d.head(), `"type":"hub:refresh_token","metadata":{"authToken":"`, token, `","nonce":"`, nonce, `"}}`)
}

func (d hubDialect) post(c *conn, request []byte) {
	if d.compact {
		request = d.numbered(c, request)
	}
	if c.server.batches {
		c.gather(request)
	} else {
		c.write(opText, request)
	}
}

// numbered returns request with an id that ends in a dot and a counter. It is valid until c's next post.
func (d hubDialect) numbered(c *conn, request []byte) []byte {
	if c.memory.idPrefix == "" {
		c.memory.idPrefix = countedID
		if d.compact {
			c.memory.idPrefix = `{"id":"` + rand.Text()[:compactIDLength] + "."
		}
	}
	c.memory.posted++
	c.numbered = strconv.AppendInt(join(c.numbered[:0], c.memory.idPrefix), int64(c.memory.posted), 10)
	c.numbered = append(c.numbered, request[len(d.head())-len(afterHubID):]...)
	return c.numbered
}

func (d hubDialect) receive(c *conn, frame []byte) { d.eachAnswer(c, frame, d.answer) }

// eachAnswer checks the deliveries in a frame, and passes on its other messages.
func (d hubDialect) eachAnswer(c *conn, frame []byte, answer func(c *conn, message []byte)) {
	isArray := d.compact && len(frame) > 2 && frame[0] == '['
	if isArray {
		frame = frame[1 : len(frame)-1]
	}
	for len(frame) > 0 {
		message := frame
		if end := bytes.IndexByte(frame, '\n'); isArray && end > 0 {
			message, frame = frame[:end-len(",")], frame[end+1:]
		} else {
			frame = nil
		}
		switch {
		case c.deliverIn(message):
		case d.compact && !isArray && string(hubKind(message)) == "connected" && !bytes.Contains(message, []byte(compactWire)):
			c.fault(fmt.Errorf("the hub does not agree to the compact wire: %.600s", message))
		default:
			answer(c, message)
		}
	}
}

func (hubDialect) answer(c *conn, message []byte) {
	switch string(hubKind(message)) {
	case "connected", "subscribed", "token_refreshed":
		c.answered()
	case "published":
	default:
		c.fault(fmt.Errorf("the hub says %.300s", message))
	}
}

// hubKind returns what follows "hub:" in a message's type.
func hubKind(message []byte) []byte {
	_, rest, _ := bytes.Cut(message, []byte(`"type":"hub:`))
	kind, _, _ := bytes.Cut(rest, []byte(`"`))
	return kind
}
