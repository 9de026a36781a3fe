package sqlite

import (
	"encoding/binary"
	"slices"

	"github.com/signalhub-go/signalhub/protocol"
)

// scrubStep is the pages that one step of a purge looks at.
const scrubStep = 1024

// shrink gives some free pages back to the file system, if a good part of the file is free.
func (f *file) shrink() {
	const minFree = 256
	c := f.writer
	var free, all int
	c.get(`SELECT freelist_count, page_count FROM pragma_freelist_count, pragma_page_count`, nil, &free, &all)
	if free > max(minFree, all/4) { // after an error, the next sweep tries again
		c.exec(`PRAGMA incremental_vacuum(4096)`)
		c.exec(`PRAGMA wal_checkpoint(PASSIVE)`)
	}
}

// Purge implements stored.Store. What has been deleted lies on in free pages, in the unused
// middle of other pages, and in the log. The cursor is a page's number. It counts down, as
// a file that shrinks meanwhile moves its last pages to the front.
func (f *file) Purge(cursor int) (next int, _ error) {
	c := f.writer
	c.err = nil
	if cursor == 0 {
		c.exec(`PRAGMA incremental_vacuum`)
		c.get(`PRAGMA page_count`, nil, &cursor)
		if c.err != nil {
			return 0, refusalOf(c.err)
		}
	}
	next = max(cursor-scrubStep, 0)
	err := c.transact(`BEGIN IMMEDIATE`, func() {
		for number := cursor; number > next; number-- {
			var page []byte
			if c.get(`SELECT data FROM sqlite_dbpage WHERE pgno = ?`, args{number}, &page) && scrub(page) {
				c.exec(`UPDATE sqlite_dbpage SET data = ? WHERE pgno = ?`, page, number)
			}
		}
	})
	if err != nil || next > 0 {
		return next, refusalOf(err)
	}
	var isBusy, frames, copied int
	c.get(`PRAGMA wal_checkpoint(TRUNCATE)`, nil, &isBusy, &frames, &copied)
	if isBusy != 0 {
		return 0, protocol.Errorf(protocol.CodeUnavailable, "The messages are deleted, but their bytes stay in the file while another process reads it; erase again")
	}
	return 0, refusalOf(c.err)
}

// scrub zeroes the space between a leaf's cell pointers and its cells, and reports whether
// there was anything. SQLite leaves copies of rows there when it moves them, whatever
// secure_delete says. No other kind of page starts with a leaf's mark, in a file below 600 GiB.
func scrub(page []byte) bool {
	const indexLeaf, tableLeaf, headerSize = 0x0a, 0x0d, 8
	if page[0] != indexLeaf && page[0] != tableLeaf {
		return false
	}
	start, end := headerSize+2*int(binary.BigEndian.Uint16(page[3:])), int(binary.BigEndian.Uint16(page[5:]))
	if start >= end || end > len(page) || slices.Max(page[start:end]) == 0 {
		return false
	}
	clear(page[start:end])
	return true
}
