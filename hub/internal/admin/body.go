package admin

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"

	"github.com/google/uuid"

	"github.com/signalhub-go/signalhub/hub/internal/input"
	"github.com/signalhub-go/signalhub/protocol"
)

// cacheBusters are the parameters that HTTP libraries add to get past a cache.
var cacheBusters = []string{"_", "_t", "_ts", "t", "ts", "timestamp", "cb", "nocache", "cachebust"}

// readBody returns the JSON object in an admin request, as UTF-8.
func readBody(r *http.Request, maxSize int) ([]byte, error) {
	limit := 2 * (maxSize + 1) // the largest message as UTF-16, with its mark
	body, err := io.ReadAll(io.LimitReader(r.Body, int64(limit)+1))
	switch {
	case err != nil:
		return nil, input.Malformed("The body", errors.New("could not be read"))
	case len(body) > limit:
		return nil, input.TooLarge(maxSize)
	}
	body, err = toUTF8(body)
	switch {
	case err != nil:
		return nil, input.Malformed("The body", err)
	case len(body) > maxSize:
		return nil, input.TooLarge(maxSize)
	case bytes.HasPrefix(bytes.TrimLeft(body, "\uFEFF \t\r\n"), []byte("{")):
		return body, nil
	case r.Header.Get("Content-Encoding") != "":
		return nil, input.Malformed("The body", errors.New("must be a JSON object, sent with no Content-Encoding"))
	}
	return nil, input.Malformed("The body", errors.New("must be one JSON object, and not empty, a form, an array or text in quotes"))
}

// toUTF8 converts UTF-16, as PowerShell and .NET write it. JSON starts with an
// ASCII character, so a zero byte shows the order where there is no mark.
func toUTF8(body []byte) ([]byte, error) {
	var order binary.ByteOrder
	switch {
	case len(body) < 4:
		return body, nil
	case body[0] == 0 && body[1] == 0, body[2] == 0 && body[3] == 0:
		return nil, errors.New("must be UTF-8 or UTF-16, not UTF-32")
	case body[0] == 0, body[0] == 0xFE && body[1] == 0xFF:
		order = binary.BigEndian
	case body[1] == 0, body[0] == 0xFF && body[1] == 0xFE:
		order = binary.LittleEndian
	default:
		return body, nil
	}
	units := make([]uint16, len(body)/2)
	for i := range units {
		units[i] = order.Uint16(body[2*i:])
	}
	text := utf16.Decode(units)
	if len(body)%2 != 0 || !slices.Equal(utf16.Encode(text), units) {
		return nil, errors.New("is not valid UTF-16")
	}
	return []byte(string(text)), nil
}

// readQueryString refuses what url.URL.Query would drop without a word.
func readQueryString(r *http.Request) (url.Values, error) {
	parameters, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, protocol.Errorf(protocol.CodeInvalidMessage, "The query string is malformed: %.100v", err)
	}
	for _, name := range cacheBusters {
		parameters.Del(name)
	}
	return parameters, nil
}

// readParameters refuses a filter that would not be applied, since the answer would
// pass for the filtered one.
func readParameters(r *http.Request, known ...string) (url.Values, error) {
	parameters, err := readQueryString(r)
	if err != nil {
		return nil, err
	}
	return parameters, checkParameters(parameters, known...)
}

func checkParameters(parameters url.Values, known ...string) error {
	for _, name := range slices.Sorted(maps.Keys(parameters)) {
		values := slices.Compact(parameters[name])
		switch {
		case values[0] == "" && len(values) == 1:
		case !slices.Contains(known, name):
			return input.RefuseParameter(name, listParameters(known))
		case len(values) > 1:
			return input.Malformed(name, errors.New("may be given only once"))
		}
	}
	return nil
}

func listParameters(names []string) string {
	switch last := len(names) - 1; last {
	case -1:
		return "this route has no parameters"
	case 0:
		return "the one parameter is " + names[0]
	default:
		return "the parameters are " + strings.Join(names[:last], ", ") + " and " + names[last]
	}
}

// readLimit returns 0 if there is none.
func readLimit(parameters url.Values) (int, error) {
	text := parameters.Get("limit")
	limit, err := strconv.Atoi(text)
	if text != "" && (err != nil || limit < 1) {
		return 0, input.Malformed("limit", errors.New("must be a positive whole number"))
	}
	return limit, nil
}

func readConnectionQuery(r *http.Request) (q ConnectionQuery, err error) {
	parameters, err := readParameters(r, "q", "limit", "after", "scope")
	if err != nil {
		return q, err
	}
	switch strings.ToLower(parameters.Get("scope")) {
	case "", "node":
	case "cluster":
		q.IsForCluster = true
	default:
		return q, input.Malformed("scope", errors.New("must be node or cluster"))
	}
	q.Search = parameters.Get("q")
	q.After = strings.ToLower(parameters.Get("after"))
	if q.After != "" && uuid.Validate(q.After) != nil {
		return q, input.Malformed("after", errors.New(`must be the "next" of the page before`))
	}
	q.Limit, err = readLimit(parameters)
	return q, err
}
