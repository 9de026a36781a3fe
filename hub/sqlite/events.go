package sqlite

import (
	"github.com/signalhub-go/signalhub/hub/internal/event"
	"github.com/signalhub-go/signalhub/hub/internal/stored"
	"github.com/signalhub-go/signalhub/hub/internal/stream"
)

func (c *commit) report(op *stored.Report) {
	op.Dropped = 0
	for _, e := range op.Events {
		letter := &stored.Append{Name: stored.Webhooks, Head: e.Encode(), Account: stream.DigestOf("events", string(e.Address)), Stay: stored.WebhookAge}
		m := c.mailbox(stored.Webhooks)
		if m.depth >= stored.WebhookEvents || m.bytes >= c.room.Mail/4*3 || c.account(letter.Account).bytes >= stored.WebhookShare {
			op.Dropped++
		} else {
			c.insertLetter(letter)
		}
	}
	for _, e := range op.Arrivals {
		key := stream.DigestOf(e.Topic, string(e.Address))
		if e.Type == event.Online || e.Type == event.Entered {
			c.exec(`INSERT OR REPLACE INTO arrivals (key, event) VALUES (?, ?)`, key[:], e.Encode())
		} else {
			c.exec(`DELETE FROM arrivals WHERE key = ?`, key[:])
		}
	}
}

func (c *commit) recall(op *stored.Recall) {
	op.Arrivals = nil
	var letter []byte
	c.each(`SELECT event FROM arrivals`, nil, args{&letter}, func() bool {
		op.Arrivals = append(op.Arrivals, event.Decode(letter))
		return true
	})
}
