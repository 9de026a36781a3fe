package admin

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/hub/internal/tail"
	"github.com/signalhub-go/signalhub/protocol"
)

const (
	maxTailedActors = 100
	// tailPatience is how long a reader may take nothing, as one that is paging does.
	tailPatience = 10 * time.Minute
)

func (h Hub) serveTail(w http.ResponseWriter, r *http.Request) {
	filter, err := readFilter(r)
	if err == nil {
		err = h.Tail(r.Context(), filter, func(lines []tail.Line) error { return writeLines(w, lines) })
	}
	if err != nil {
		writeRefusal(w, input.AsRefusal(err))
	}
}

func readFilter(r *http.Request) (f tail.Filter, err error) {
	parameters, err := readQueryString(r)
	if err != nil {
		return f, err
	}
	actors := slices.DeleteFunc(parameters["actor"], func(text string) bool { return text == "" })
	parameters.Del("actor") // which alone may be repeated
	if err := checkParameters(parameters, "actor", "sub", "topic"); err != nil {
		return f, err
	}
	if f.Actors, err = readActors(actors); err != nil {
		return f, err
	}
	f.Subject = parameters.Get("sub")
	switch {
	case parameters.Get("topic") != "":
		f.Topic, err = readTopic(parameters)
	case f.Subject == "" && len(f.Actors) == 0:
		err = input.Malformed("The query string", errors.New("must name an actor, a sub or a topic"))
	}
	return f, err
}

func readActors(texts []string) (paths []string, err error) {
	if len(texts) > maxTailedActors {
		return nil, input.Malformed("actor", fmt.Errorf("may be given %d times", maxTailedActors))
	}
	for _, text := range texts {
		if !strings.HasPrefix(text, "@(") {
			text = string(protocol.AddressOf(text))
		}
		address, err := protocol.ParseAddress(text)
		if err != nil {
			return nil, input.Malformed("actor", err)
		}
		paths = append(paths, address.Path())
	}
	return paths, nil
}

func writeLines(w http.ResponseWriter, lines []tail.Line) error {
	var text []byte
	for _, line := range lines {
		encoded, _ := json.Marshal(line, jsontext.AllowInvalidUTF8(true)) // it has only text and numbers
		text = append(appendPrintable(text, encoded), '\n')
	}
	if len(lines) == 0 {
		text = []byte("\n")
	}
	setContentType(w, "application/x-ndjson")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(time.Now().Add(tailPatience)) // a server that cannot has its own
	if _, err := w.Write(text); err != nil {
		return err
	}
	return control.Flush()
}

// appendPrintable escapes what JSON allows as it is, but a terminal would act on.
func appendPrintable(dst, encoded []byte) []byte {
	for _, r := range string(encoded) {
		if unicode.IsPrint(r) {
			dst = utf8.AppendRune(dst, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			dst = fmt.Appendf(dst, `\u%04x`, unit)
		}
	}
	return dst
}
