package play

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// call is a macro whose value depends on what has happened.
type call struct {
	macro, argument string
	offset          time.Duration // the argument of a clock's macro
	socket          string        // the name that the line starts with
}

type resolver func(call) (string, error)

// standIn lets a line's form be checked before anything has happened.
func standIn(call) (string, error) { return "0", nil }

var errLineSize = fmt.Errorf("with its macros, the line is longer than %d MiB", maxLineSize>>20)

func expand(text, socket string, resolve resolver) (string, error) {
	var expanded strings.Builder
	for {
		before, rest, found := strings.Cut(text, "$(")
		if expanded.WriteString(before); !found {
			return expanded.String(), nil
		}
		var inside string
		if inside, text, found = strings.Cut(rest, ")"); !found {
			return "", errors.New("a macro lacks its )")
		}
		c := call{socket: socket}
		c.macro, c.argument = cutWord(strings.TrimSpace(inside))
		value, err := c.evaluate(resolve)
		if err != nil {
			return "", fmt.Errorf("$(%s): %w", clip(inside, 60), err)
		}
		if expanded.WriteString(value); expanded.Len() > maxLineSize {
			return "", errLineSize
		}
	}
}

func (c call) evaluate(resolve resolver) (_ string, err error) {
	switch c.macro {
	case "byte":
		b, err := strconv.ParseUint(c.argument, 16, 8)
		if err != nil {
			return "", errors.New("a byte is two hexadecimal digits")
		}
		return string([]byte{byte(b)}), nil
	case "now", "hub", "sec":
		if c.offset, err = parseDuration(cmp.Or(c.argument, "0")); err != nil {
			return "", err
		}
	case "last", "place", "ticket", "token", "receipt", "position":
		if c.argument == "" {
			return "", errors.New("this macro needs an argument")
		}
	default:
		return c.repeat()
	}
	if c.socket == "" && (c.macro == "now" || c.macro == "last" || c.macro == "place" || c.macro == "ticket") {
		return "", errors.New("this macro needs a line that starts with a socket's name")
	}
	return resolve(c)
}

func (c call) repeat() (string, error) {
	count, err := strconv.ParseUint(c.macro, 10, 32)
	switch {
	case errors.Is(err, strconv.ErrSyntax):
		return "", errors.New("unknown macro: there are now, hub, sec, token, last, place, ticket, receipt, position, byte, and a count")
	case c.argument == "":
		return "", errors.New("there is no text to repeat")
	case count*uint64(len(c.argument)) > maxLineSize:
		return "", errLineSize
	}
	return strings.Repeat(c.argument, int(count)), nil
}

func (p *player) resolve(c call) (string, error) {
	s := cmp.Or(p.named[c.socket], new(socket))
	switch at := time.Now().Add(c.offset); c.macro {
	case "now":
		return fmt.Sprint(at.Add(s.skew).UnixMilli()), nil
	case "hub":
		return fmt.Sprint(at.UnixMilli()), nil
	case "sec":
		return fmt.Sprint(at.Unix()), nil
	case "token":
		return p.sign(Token{Actor: c.argument, TTL: defaultTTL})
	case "last":
		if value := s.last.Field(c.argument); value != nil {
			return asText(value), nil
		}
		return "", fmt.Errorf("the last message that %s got has no such member", c.socket)
	case "place", "ticket":
		if s.resuming == nil || s.resuming.places[c.argument] == nil {
			return "", fmt.Errorf("%s has no place there: it must connect with resumes, and then get a ticket", c.socket)
		}
		if c.macro == "ticket" {
			return asText(s.resuming.places[c.argument]["ticket"]), nil
		}
		return encode(s.resuming.places[c.argument]), nil
	}
	name, payload := cutWord(c.argument)
	if value := cmp.Or(p.named[name], new(socket)).marks[mark{c.macro, payload}]; value != "" {
		return value, nil
	}
	return "", fmt.Errorf("%s has got no message with the payload %s and a %s", name, payload, c.macro)
}
