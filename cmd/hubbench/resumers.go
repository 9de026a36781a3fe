package main

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
)

var (
	resumeOn          = &contender{name: signalhub.name, dialect: hubResumer{}, command: signalhub.command}
	resumeOff         = &contender{name: "resume-off", dialect: hubDialect{}, command: withFlags("--resume-window=0")}
	centrifugeHistory = peer("centrifuge-history", "centrifuge-history", centrifugeResumer{})
)

// resumer is a dialect whose clients can come back for what they missed.
type resumer interface {
	dialect
	poster
	// enter authenticates and subscribes, from the places in c.memory if it has any.
	enter(c *conn, topic string) error
	// confirm returns when the server has taken all that c has posted.
	confirm(c *conn) error
}

// memory is what a client takes from one socket to the next. Its places are
// those of the answers, as no scenario cuts a client that has received anything.
type memory struct {
	client  string
	attempt int
	// A post's id is idPrefix and the count of posts.
	idPrefix string
	posted   int
	// Each place is the JSON keys that resume a stream, or empty.
	address, topic, broadcasts string
}

type hubResumer struct{ hubDialect }

const (
	confirmEvery = 100
	// awaitedID is that of a confirm that its sender waits for.
	awaitedID = "awaited"
	// countedID and a counter are about as long as hubID.
	countedID = `{"id":"00000000-0000-4000-8000-0000000.`
)

func (d hubResumer) enter(c *conn, topic string) error {
	c.memory.client = cmp.Or(c.memory.client, rand.Text())
	c.memory.attempt++
	m := c.memory
	if err := c.ask(join(d.openConnect(nil, token(c.name)),
		`,"resume":{"client":"`, m.client, `","attempt":`, strconv.Itoa(m.attempt), unlessEmpty(",", m.address, ""), `}}}`)); err != nil {
		return err
	}
	metadata := func(place string) string { return unlessEmpty(`,"metadata":{"resume":{`, place, "}}") }
	c.write(opText, join(nil, d.head(), `"type":"hub:subscribe","payload":{"topic":"`, topic, `"}`, metadata(m.topic), "}"))
	if err := c.ask(join(nil, d.head(), `"type":"hub:listen"`, metadata(m.broadcasts), "}")); err != nil {
		return err
	}
	return c.server.await("an answer", c.answers)
}

func unlessEmpty(before, text, after string) string {
	if text == "" {
		return ""
	}
	return before + text + after
}

func (d hubResumer) post(c *conn, request []byte) {
	c.write(opText, d.numbered(c, request))
	if c.memory.posted%confirmEvery == 0 {
		c.write(opText, join(nil, d.head(), `"type":"hub:confirm"}`))
	}
}

func (hubResumer) confirm(c *conn) error {
	return c.ask([]byte(`{"id":"` + awaitedID + afterHubID + `"type":"hub:confirm"}`))
}

func (d hubResumer) receive(c *conn, frame []byte) { d.eachAnswer(c, frame, d.answer) }

func (d hubResumer) answer(c *conn, message []byte) {
	switch string(hubKind(message)) {
	case "connected":
		d.keepPlace(c, &c.memory.address, message)
	case "subscribed":
		d.keepPlace(c, &c.memory.topic, message)
	case "listening":
		d.keepPlace(c, &c.memory.broadcasts, message)
	case "confirmed":
		if bytes.Contains(message, []byte(awaitedID)) {
			c.answered()
		}
	default:
		d.hubDialect.answer(c, message)
	}
}

func (hubResumer) keepPlace(c *conn, place *string, message []byte) {
	var answer struct {
		CorrelationID string
		Payload       struct {
			Resume struct{ Ticket, Position, Gap string }
		}
	}
	err := json.Unmarshal(message, &answer)
	resume := answer.Payload.Resume
	switch {
	case err == nil && answer.CorrelationID == "": // a hub:listening that nobody asked for
	case err != nil || resume.Ticket == "" || resume.Gap != "":
		c.fault(errors.Join(fmt.Errorf("the hub does not resume: %.600s", message), err))
	default:
		*place = fmt.Sprintf(`"ticket":%q,"position":%q`, resume.Ticket, resume.Position)
		c.answered()
	}
}

type centrifugeResumer struct{ centrifugeDialect }

func (d centrifugeResumer) enter(c *conn, topic string) error {
	place := unlessEmpty(",", c.memory.topic, "")
	if err := c.ask(d.connect(nil, token(c.name))); err != nil {
		return err
	}
	return c.ask(join(nil, `{"id":2,"subscribe":{"channel":"`, topic, `"`, place, "}}"))
}

func (centrifugeResumer) post(c *conn, request []byte) { c.write(opText, request) }

func (centrifugeResumer) confirm(c *conn) error { return c.ask([]byte(`{"id":5,"rpc":{}}`)) }

func (d centrifugeResumer) receive(c *conn, message []byte) {
	for line := range bytes.SplitSeq(message, []byte("\n")) {
		if bytes.HasPrefix(line, []byte(`{"id":2,"subscribe"`)) {
			d.subscribed(c, line)
		} else {
			d.centrifugeDialect.receive(c, line)
		}
	}
}

// subscribed reads an answer, which holds all the publications that were missed.
func (centrifugeResumer) subscribed(c *conn, line []byte) {
	var answer struct {
		Subscribe struct {
			Recoverable, Recovered bool
			Epoch                  string
			Offset                 uint64
			Publications           []struct{ Data json.RawMessage }
		}
	}
	err := json.Unmarshal(line, &answer)
	result := answer.Subscribe
	if err != nil || !result.Recoverable || c.memory.topic != "" && !result.Recovered {
		c.fault(errors.Join(fmt.Errorf("centrifuge does not recover: %.300s", line), err))
		return
	}
	for _, publication := range result.Publications {
		c.deliverIn(publication.Data)
	}
	c.memory.topic = fmt.Sprintf(`"recover":true,"epoch":%q,"offset":%d`, result.Epoch, result.Offset)
	c.answered()
}
