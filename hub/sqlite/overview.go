package sqlite

import "github.com/signalhub-go/signalhub/hub/internal/stored"

func (c *commit) listTopics(op *stored.Topics) {
	c.saveTopics()
	op.Largest, op.HasMore = nil, false
	var t stored.Topic
	var latest uint64
	var size, read int
	c.each(`SELECT count, bytes, number, size, substr(head, -?) FROM topics
		CROSS JOIN publications ON number = (SELECT max(number) FROM publications WHERE topic = topics.id)
		WHERE bytes > 0 ORDER BY bytes DESC`,
		args{stored.Excerpt}, args{&t.Count, &t.Bytes, &latest, &size, &t.Ending}, func() bool {
			if op.HasMore = len(op.Largest) == stored.MaxListed || read >= stored.MaxTaken; !op.HasMore {
				t.Age = c.ageOf(latest)
				op.Largest = append(op.Largest, t)
				read += size
			}
			return !op.HasMore
		})
}

func (c *commit) peek(op *stored.Peek) {
	m := c.mailbox(op.Address)
	op.Depth, op.Oldest = m.depth, nil
	var letter stored.Glimpse
	var size, read int
	c.each(`SELECT number, size, substr(head, 1, ?) FROM letters WHERE mailbox = ? ORDER BY number LIMIT ?`,
		args{stored.Excerpt, m.id, stored.MaxListed}, args{&letter.Number, &size, &letter.Beginning}, func() bool {
			letter.Age = c.ageOf(letter.Number)
			op.Oldest = append(op.Oldest, letter)
			read += size
			return read < stored.MaxTaken
		})
}
