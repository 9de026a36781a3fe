package stored

import (
	"bytes"
	"time"

	"github.com/signalhub-go/signalhub/protocol"
)

// Excerpt is the bytes of a head that a store returns for an overview. They hold any
// name, however it is escaped. A store ends an overview once it has read MaxTaken bytes of heads.
const Excerpt = 2048

func (*Topics) isOp() {}
func (*Peek) isOp()   {}

// Topics describes up to MaxListed of the topics that have entries, the largest first.
type Topics struct {
	Largest []Topic
	HasMore bool
}

// Topic is the state of one.
type Topic struct {
	Ending       []byte // the last Excerpt of its latest head
	Count, Bytes int
	Age          time.Duration // of its latest entry
}

// Name is read from a publication, as a store knows a topic only by its Key. The hub
// writes the topic as the last member of the metadata, after all that a sender has chosen.
func (t Topic) Name() string {
	const key = `"topic":`
	start, end := bytes.LastIndex(t.Ending, []byte(key)), bytes.LastIndexByte(t.Ending, '}')
	if start < 0 || end < start {
		return ""
	}
	return string(protocol.Value(t.Ending[start+len(key) : end]).Text())
}

// Peek returns up to MaxListed of a mailbox's oldest letters, and does not hand them out.
type Peek struct {
	Address string

	Depth  int
	Oldest []Glimpse
}

// Glimpse is a letter that stays where it is.
type Glimpse struct {
	Number    uint64
	Beginning []byte // the first Excerpt of its head
	Age       time.Duration
}
