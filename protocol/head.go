package protocol

import "bytes"

// headParts are the pieces of a head that this package has encoded.
type headParts struct {
	marks []byte // the members before the id, each with its comma

	id, kind, from, correlationID, timestamp, ttl, payload Value

	// metadata is the members of that object. If the hub's own are the usual ones,
	// they are cut off, and topic and isBroadcast say what they were.
	metadata    []byte
	topic       Value
	isBroadcast bool
}

// takeApart reads up to the payload from the front, and down to it from the back.
func (c *Compact) takeApart(head []byte) (h headParts, ok bool) {
	rest, ok := bytes.CutSuffix(head, []byte(headEnd))
	if !ok {
		return h, false
	}
	h.marks, rest, ok = bytes.Cut(rest[len("{"):], []byte(`"id":`))
	upTo := func(key string) (value []byte) {
		end := endOfScalar(rest)
		if ok = ok && end > 0 && len(rest) >= end+len(key); ok {
			value, rest = rest[:end], rest[end+len(key):]
		}
		return value
	}
	h.id = upTo(`,"type":`)
	h.kind = upTo(`,"from":`)
	h.from = upTo(`,"pattern":"tell","correlationId":`)
	h.correlationID = bytes.TrimRight(upTo(`,"timestamp":`), " ") // a number may be padded
	h.timestamp = upTo(`,"ttl":`)
	h.ttl = upTo(`,"payload":`)
	start := startOfObject(rest)
	if !ok || start < 0 {
		return h, false
	}
	h.metadata = rest[start+1 : len(rest)-1]
	h.payload, ok = bytes.CutSuffix(rest[:start], []byte(`,"metadata":`))
	if !isNotice(h.kind) {
		c.cutStamp(&h)
	}
	return h, ok
}

// endOfScalar returns the length of the string, number or null that text starts with, or less than 1.
func endOfScalar(text []byte) int {
	if Value(text).IsString() {
		return endOfString(text, 0) + 1
	}
	return bytes.IndexByte(text, ',')
}

func isNotice(kind Value) bool { return bytes.HasPrefix(kind.Text(), []byte("hub:")) }

// cutStamp leaves the keys of a hub with another address, as stored messages may have.
func (c *Compact) cutStamp(h *headParts) {
	at := 0
	if !bytes.HasPrefix(h.metadata, []byte(viaKey)) {
		at = max(0, bytes.LastIndex(h.metadata, []byte(viaKey)))
	}
	stamp, isOurs := bytes.CutPrefix(h.metadata[at:], c.via)
	topic, isPublication := bytes.CutPrefix(stamp, []byte(publicationStamp))
	id, isSend := bytes.CutPrefix(stamp, []byte(sendStamp))
	switch {
	case !isOurs:
		return
	case isPublication && isAddress(h.from):
		h.topic = topic
	case string(stamp) == broadcastStamp:
		h.isBroadcast = true
	case !isSend || !bytes.Equal(id, h.id):
		return
	}
	h.metadata = h.metadata[:max(0, at-len(","))]
}

func isAddress(v Value) bool {
	return bytes.HasPrefix(v, []byte(`"@(`)) && bytes.HasSuffix(v, []byte(`)"`))
}

// startOfObject returns where the object begins with which valid JSON ends, or -1.
func startOfObject(text []byte) int {
	depth := 0
	for i := len(text) - 1; i >= 0; i-- {
		switch text[i] {
		case '}':
			depth++
		case '{':
			if depth--; depth == 0 {
				return i
			}
		case '"':
			// A quote inside a string follows a backslash, and the opening one never does.
			for i--; i > 0 && (text[i] != '"' || text[i-1] == '\\'); {
				i--
			}
		}
	}
	return -1
}
