package protocol

import "bytes"

// WireCompact names the compact wire in hub:connect and hub:connected.
const WireCompact = "compact"

// Compact writes and reads the messages of the compact wire, which leave out what a
// client knows from hub:connected. A publication is a row of values, and any other
// message an envelope without its defaults.
//
// The hub keeps and relays only envelopes. Those it has encoded itself, with their keys
// in one order, so they are shortened without a look at the application's data.
type Compact struct {
	hub Value
	via []byte // the start of the hub's keys in a delivery's metadata
}

// NewCompact returns the compact wire of the hub at an address.
func NewCompact(hub Address) *Compact {
	quoted := Quote(string(hub))
	return &Compact{quoted, append([]byte(viaKey), quoted...)}
}

const (
	viaKey           = `"via":`
	publicationStamp = `,"publication":true,"topic":`
	broadcastStamp   = `,"broadcast":true`
	sendStamp        = `,"forwarded":true,"originalMessageId":`
)

// Row returns a Head that Append only has to copy, for all recipients of a
// publication to share. It returns any other head as it is.
func (c *Compact) Row(head []byte) []byte {
	if h, ok := c.takeApart(head); ok && h.isRow() {
		return h.appendRow(make([]byte, 0, len(head)))
	}
	return head
}

// Append appends f as one message, for the session whose own address has the given tail.
func (c *Compact) Append(dst []byte, f Frame, ownTail string) []byte {
	isOwn := f.Tail == ownTail
	if len(f.Head) > 0 && f.Head[0] == '[' {
		return endRow(append(dst, f.Head...), f.Tail, isOwn)
	}
	h, ok := c.takeApart(f.Head)
	switch {
	case !ok:
		return append(append(dst, f.Head...), f.Tail...)
	case h.isRow():
		return endRow(h.appendRow(dst), f.Tail, isOwn)
	}
	dst = h.appendObject(dst, c.hub)
	if isOwn {
		return append(dst, '}')
	}
	return append(append(dst, `,"to":`...), f.Tail...)
}

func endRow(dst []byte, tail string, isOwn bool) []byte {
	if !isOwn {
		dst = append(append(dst, `,{"to":`...), tail...)
	}
	return append(dst, ']')
}

func (h *headParts) isRow() bool { return h.topic != nil }

func (h *headParts) appendRow(dst []byte) []byte {
	dst = append(append(dst, '['), h.topic...)
	dst = append(append(dst, ','), h.kind...)
	dst = append(append(dst, `,"`...), h.from[len(`"@(`):len(h.from)-len(`)"`)]...)
	dst = append(append(dst, `",`...), h.id...)
	dst = append(append(dst, ','), h.timestamp...)
	dst = append(append(dst, ','), h.payload...)
	if position, isMarked := bytes.CutPrefix(h.marks, []byte(`"position":`)); isMarked {
		dst = append(append(dst, ','), position[:len(position)-len(",")]...)
	}
	if h.correlationID.IsNull() && h.ttl.IsNull() && len(h.metadata) == 0 {
		return dst
	}
	dst = append(dst, ',')
	start := len(dst)
	dst = h.appendOptional(dst)
	dst[start] = '{' // in place of the first member's comma
	return append(dst, '}')
}

// appendObject leaves the object open.
func (h *headParts) appendObject(dst []byte, hub Value) []byte {
	dst = append(append(dst, '{'), h.marks...)
	dst = append(append(dst, `"id":`...), h.id...)
	dst = append(append(dst, `,"type":`...), h.kind...)
	if !bytes.Equal(h.from, hub) {
		dst = append(append(dst, `,"from":`...), h.from...)
	}
	if h.isBroadcast {
		dst = append(dst, broadcastStamp...)
	}
	dst = append(append(dst, `,"timestamp":`...), h.timestamp...)
	return appendUnlessNull(h.appendOptional(dst), `,"payload":`, h.payload)
}

func (h *headParts) appendOptional(dst []byte) []byte {
	dst = appendUnlessNull(dst, `,"correlationId":`, h.correlationID)
	dst = appendUnlessNull(dst, `,"ttl":`, h.ttl)
	if len(h.metadata) == 0 {
		return dst
	}
	return append(append(append(dst, `,"metadata":{`...), h.metadata...), '}')
}

func appendUnlessNull(dst []byte, key string, v Value) []byte {
	if v.IsNull() {
		return dst
	}
	return append(append(dst, key...), v...)
}
