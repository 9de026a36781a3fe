package client

import (
	"cmp"

	"github.com/signalhub-go/signalhub/protocol"
)

// track keeps the bookmarks in step with one of the hub's own frames. It does so even if
// the call that the frame answers has been given up, since the hub gives a ticket only once.
func (l *link) track(m Message) {
	if l.isDeaf && m.CorrelationID == "" && (m.Type == protocol.TypeListening || m.Type == protocol.TypeGap) {
		return // they would move a position past what the link has passed over
	}
	c := l.client
	c.mu.Lock()
	defer c.mu.Unlock()
	switch m.Type {
	case protocol.TypeConnected:
		l.noteConnected(m)
	case protocol.TypeRegistered:
		l.mark(addressStream(protocol.Address(m.text("actorAddress"))), m)
	case protocol.TypeSubscribed:
		l.mark(topicStream(m.text("topic"), m.To), m)
		if s := c.subscriptions[m.text("topic")]; s != nil && m.To == l.actor {
			s.after = max(s.after, m.text("reached")) // in case the hub goes back for a call that has been given up
		}
	case protocol.TypeListening:
		l.mark(broadcasts, m)
	case protocol.TypeGap:
		of := stream{kind: m.text("stream"), name: m.text("name")}
		switch of.kind {
		case streamTopic:
			of.to = cmp.Or(m.To, l.actor)
		case streamBroadcast:
			of = broadcasts
		}
		l.mark(of, m)
		c.reportGap(of, m.text("reason"))
	case protocol.TypeUnsubscribed:
		l.unmark(topicStream(m.text("topic"), m.To))
	case protocol.TypeUnregistered:
		if address := protocol.Address(m.text("actorAddress")); address != l.actor {
			l.unmark(addressStream(address))
		}
	}
}

// The methods below need Client.mu.

func (l *link) noteConnected(m Message) {
	c, resume := l.client, m.Data.Get("resume")
	s := &c.streams
	l.actor = m.To
	l.maxSize = int(m.number("maxMessageSize"))
	l.resumes = !c.config.NoResume && resume.IsObject()
	s.isAgreed = l.resumes
	s.window = millis(Message{Data: resume}.number("window"))
	if !l.resumes || s.actor != l.actor {
		s.forget()
	}
	s.actor = l.actor
	l.mark(addressStream(l.actor), m)
}

// mark takes the ticket, the position and the gap that m has for a stream.
func (l *link) mark(of stream, m Message) {
	resume, s := m.Data.Get("resume"), &l.client.streams
	if !l.resumes || !resume.IsObject() {
		return
	}
	mark, wasMarked := s.bookmarks[of]
	s.bookmarks[of] = bookmark{
		ticket:   cmp.Or(string(resume.Get("ticket").Text()), mark.ticket),
		position: cmp.Or(string(resume.Get("position").Text()), mark.position),
	}
	if reason := resume.Get("gap"); wasMarked && !reason.IsNull() && m.Type != protocol.TypeGap {
		l.client.reportGap(of, string(reason.Text()))
	}
}

func (l *link) unmark(of stream) {
	delete(l.askedFor, of)
	delete(l.client.streams.bookmarks, of)
}

func (c *Client) reportGap(of stream, reason string) {
	c.streams.hadGap = true
	c.emit(of.gap(reason))
}

// restores reports whether the next link will listen to a stream.
func (c *Client) restores(of stream) bool {
	switch of.kind {
	case streamTopic:
		return of.to == c.streams.actor && c.subscriptions[of.name] != nil
	case streamAddress:
		_, isRegistered := c.registrations[protocol.Address(of.name)]
		return isRegistered || of == addressStream(c.streams.actor)
	}
	return of == broadcasts
}

// dropBookmarks forgets the streams that end with l. Those that came from Ask have a gap.
func (c *Client) dropBookmarks(l *link) {
	for of := range c.streams.bookmarks {
		if c.restores(of) {
			continue
		}
		delete(c.streams.bookmarks, of)
		if l.askedFor[of] {
			c.streams.noteUnresumed(of)
		}
	}
}
