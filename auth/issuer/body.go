package issuer

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// readText returns the body in UTF-8, with no byte-order mark and no space around it.
func readText(r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(r.Body)
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, errTooLarge
	} else if err != nil {
		return nil, badRequest("The body could not be read")
	}
	if body, err = toUTF8(body, r.Header.Get("Content-Type")); err != nil {
		return nil, err
	}
	return bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF"))), nil
}

// toUTF8 trusts the bytes before the declared charset, which is often a
// library's default. A body starts with ASCII, so its zero bytes show UTF-16.
func toUTF8(body []byte, contentType string) ([]byte, error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(body, []byte(prefix)) }
	switch {
	case starts("\x1f\x8b"):
		return nil, badRequest("The body is compressed; send it without gzip")
	case starts("\x00\x00") || len(body) >= 4 && body[2] == 0 && body[3] == 0:
		return nil, badRequest("The body is in UTF-32; send UTF-8")
	case starts("\xfe\xff") || starts("\x00"):
		return fromUTF16(body, binary.BigEndian)
	case starts("\xff\xfe") || len(body) >= 2 && body[1] == 0:
		return fromUTF16(body, binary.LittleEndian)
	case utf8.Valid(body):
		return body, nil
	}
	_, parameters, _ := mime.ParseMediaType(contentType)
	// These agree on every byte but 0x80 to 0x9f.
	isLatin := slices.Contains([]string{"iso-8859-1", "latin1", "windows-1252"}, strings.ToLower(parameters["charset"]))
	var text []byte
	for _, b := range body {
		if !isLatin || 0x80 <= b && b <= 0x9f {
			return nil, badRequest("The body is not in UTF-8; send it in UTF-8 and not in a code page")
		}
		text = utf8.AppendRune(text, rune(b))
	}
	return text, nil
}

func fromUTF16(body []byte, order binary.ByteOrder) ([]byte, error) {
	units := make([]uint16, len(body)/2)
	for i := range units {
		units[i] = order.Uint16(body[2*i:])
	}
	runes := utf16.Decode(units)
	if len(body)%2 != 0 || !slices.Equal(utf16.Encode(runes), units) { // Decode replaces a lone surrogate
		return nil, badRequest("The body is damaged UTF-16; send UTF-8")
	}
	return []byte(string(runes)), nil
}

func isJSON(text []byte) bool { return len(text) > 0 && (text[0] == '{' || text[0] == '[') }

func isMultipart(text []byte) bool { return bytes.HasPrefix(text, []byte("--")) }

// isForm goes by the text, since curl calls JSON a form unless it is told otherwise.
func isForm(text []byte) bool {
	name, _, hasValue := bytes.Cut(text, []byte("="))
	return isMultipart(text) || hasValue && !bytes.ContainsAny(name, "{\"< \n")
}

// readForm reads the body of an OAuth request.
func readForm(r *http.Request) (url.Values, error) {
	const want = "this route takes a form, as application/x-www-form-urlencoded"
	text, err := readText(r)
	switch {
	case err != nil:
		return nil, err
	case isJSON(text):
		return nil, badRequest("The body is JSON, but %s", want)
	case isMultipart(text):
		return nil, badRequest("The body is multipart, but %s", want)
	}
	form, err := url.ParseQuery(string(text))
	if err != nil {
		return nil, badRequest("The form is malformed: %% and ; in a value must be percent-encoded")
	}
	return form, nil
}
