package sqlite

import (
	"encoding/binary"

	"github.com/signalhub-go/signalhub/hub/internal/stored"
	"github.com/signalhub-go/signalhub/hub/internal/stream"
)

// ids is a row of that table: what one stream has accepted of one series.
type ids struct {
	stream.Accepted
	expires int64
}

// idsOf returns nil for a message without an id.
func (c *commit) idsOf(op *stored.Append) *ids {
	if op.ID.IsZero() {
		return nil
	}
	key := stored.Key(op.IsMail, op.Name, op.ID.Series[:]...)
	known := c.ids[key]
	if known == nil {
		known = new(ids)
		var packed []byte
		if c.get(`SELECT accepted FROM ids WHERE key = ?`, args{key[:]}, &packed) {
			known.unpack(packed)
		} else {
			c.IDBytes += stored.NoteOverhead
		}
		c.ids[key] = known
	}
	known.expires = c.after(op.IDStay)
	return known
}

func (c *commit) judge(known *ids, id stream.ID) stored.Fate {
	if known == nil {
		return stored.Stored
	}
	id.InDoubt = id.InDoubt || id.FirstWritten != 0 && id.FirstWritten < c.idsSince
	return stored.Fate(known.Judge(id))
}

func (c *commit) saveIDs() {
	for key, known := range c.ids {
		c.exec(`INSERT OR REPLACE INTO ids (key, used, expires, accepted) VALUES (?, ?, ?, ?)`, key[:], c.after(0), known.expires, known.pack())
	}
	clear(c.ids)
}

// pack returns the attempt, the floor, the refused number and the runs, as varints.
func (i *ids) pack() []byte {
	packed := binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(nil, uint64(i.Attempt)), i.Floor), i.Refused)
	for _, run := range i.Runs {
		packed = binary.AppendUvarint(binary.AppendUvarint(packed, run[0]), run[1])
	}
	return packed
}

func (i *ids) unpack(packed []byte) {
	next := func() uint64 {
		n, size := binary.Uvarint(packed)
		if size <= 0 {
			size = len(packed)
		}
		packed = packed[size:]
		return n
	}
	i.Attempt = uint32(next())
	i.Floor = next()
	i.Refused = next()
	for len(packed) > 0 {
		i.Runs = append(i.Runs, [2]uint64{next(), next()})
	}
}

// removeIDs removes those that expire first, up to a time. It needs the changed ones to be saved.
func (c *commit) removeIDs(upTo int64, limit int) (removed int) {
	if !c.get(`SELECT 1 FROM ids WHERE expires <= ? LIMIT 1`, args{upTo}, new(int)) {
		return 0
	}
	var used, expires int64
	c.each(`DELETE FROM ids WHERE key IN (SELECT key FROM ids WHERE expires <= ? ORDER BY expires LIMIT ?) RETURNING used, expires`,
		args{upTo, limit}, args{&used, &expires}, func() bool {
			removed++
			if expires > c.after(0) {
				c.idsSince = max(c.idsSince, used+1)
			}
			return true
		})
	c.IDBytes -= removed * stored.NoteOverhead
	return removed
}

func (c *commit) keepIDsBudget() {
	if over := c.IDBytes - c.room.IDs; over > 0 {
		c.removeIDs(stored.End, min(over/stored.NoteOverhead+1, 2*stored.MaxScan))
	}
}
