package protocol

import (
	"bytes"
	"errors"
)

const space = " \t\r\n"

var errNoList = errors.New("malformed frame: it must be one message, or a JSON array of one or more")

// IsList reports whether a frame of the compact wire holds an array of messages.
func IsList(frame []byte) bool { return bytes.HasPrefix(bytes.TrimLeft(frame, space), []byte("[")) }

// Split returns the items of an array, which alias it, and refuses more than limit.
// It follows only quotes and brackets: each item has yet to be decoded, so that a fault
// in one is no fault of the others.
func Split(array []byte, limit int) (items [][]byte, err error) {
	array = bytes.Trim(array, space)
	if !IsList(array) || array[len(array)-1] != ']' {
		return nil, errNoList
	}
	for rest := array[1 : len(array)-1]; ; {
		end := endOfItem(rest)
		if end < 0 {
			return nil, errNoList
		}
		item := bytes.Trim(rest[:end:end], space)
		switch {
		case len(item) == 0:
			return nil, errNoList
		case len(items) == limit:
			return nil, Errorf(CodeLimitExceeded, "A frame may hold %d messages", limit)
		}
		items = append(items, item)
		if end == len(rest) {
			return items, nil
		}
		rest = rest[end+1:]
	}
}

// endOfItem returns the offset of the first comma outside quotes and brackets, or else
// of the end. It returns -1 if those are not balanced, or a comma is missing.
func endOfItem(text []byte) int {
	depth := 0
	for i := 0; i < len(text) && depth >= 0; i++ {
		switch text[i] {
		case '[', '{':
			depth++
		case ']', '}':
			depth--
			if rest := bytes.TrimLeft(text[i+1:], space); depth == 0 && len(rest) > 0 && rest[0] != ',' {
				return -1
			}
		case ',':
			if depth == 0 {
				return i
			}
		case '"':
			if i = endOfString(text, i); i < 0 {
				return -1
			}
		}
	}
	if depth != 0 {
		return -1
	}
	return len(text)
}

// endOfString returns the offset of the quote that closes the one at start, or -1.
func endOfString(text []byte, start int) int {
	for end := start; ; {
		skipped := bytes.IndexByte(text[end+1:], '"')
		if skipped < 0 {
			return -1
		}
		end += 1 + skipped
		backslashes := 0
		for text[end-1-backslashes] == '\\' {
			backslashes++
		}
		if backslashes%2 == 0 {
			return end
		}
	}
}
