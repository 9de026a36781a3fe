package play

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Failure is why a conversation does not hold. Its text is safe to print.
type Failure struct {
	line    int // 0 if it is about a whole file
	summary string
	details []string
}

// mismatch is a difference between the script and the hub.
type mismatch struct{ want, got, detail string }

func (m *mismatch) Error() string { return "expected " + m.want + ", got " + m.got }

// failure returns nil for no error.
func (l line) failure(err error) *Failure {
	if err == nil {
		return nil
	}
	const longest = 1000
	f := &Failure{line: l.number, summary: printable(l.text, 200)}
	var m *mismatch
	switch {
	case l.number == 0:
		f.summary = printable(err.Error(), longest)
	case errors.As(err, &m):
		f.details = []string{"expected: " + printable(m.want, longest), "got:      " + printable(m.got, longest)}
		if m.detail != "" {
			f.details = append(f.details, printable(m.detail, longest))
		}
	default:
		f.details = []string{printable(err.Error(), longest)}
	}
	return f
}

// Describe returns the failure's lines, the first of which starts with file:line.
func (f *Failure) Describe(file string) string {
	if file = escape(file); f.line > 0 {
		file += ":" + strconv.Itoa(f.line)
	}
	return strings.Join(append([]string{file + ": " + f.summary}, f.details...), "\n    ")
}

var (
	tokenText   = regexp.MustCompile(`eyJ[\w-]{8,}\.[\w.-]*`)
	secretValue = regexp.MustCompile(`((?:\bsecret|Secrets|\btoken|[a-z]Token)(?:":\s*|:\s+))("[^"]*"?|'[^']*'?|\[[^\]]*\]?|[^,}]+)([,}]|$)`)
)

// printable makes text from a script or from a hub fit for a terminal and for a CI log.
func printable(text string, limit int) string {
	return escape(clip(text, limit))
}

// clip shortens text, and hides the tokens and secrets in it.
func clip(text string, limit int) string {
	size := len(text)
	text = text[:min(size, 8*limit)]
	text = tokenText.ReplaceAllString(secretValue.ReplaceAllString(text, "$1(hidden)$3"), "(a token)")
	if len(text) <= limit && size <= 8*limit {
		return text
	}
	return fmt.Sprintf("%s… (%d bytes)", strings.ToValidUTF8(text[:min(len(text), limit)], ""), size)
}

// escape spells out whatever could move the cursor, or has no place in XML.
func escape(text string) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == '\t':
			out.WriteByte(' ')
		case unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1), r == '\u200c', r == '\u200d': // joiners are part of words and emoji
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}
