package main

import (
	"errors"
	"math"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/signalhub-go/signalhub/hub"
)

// The libraries take zero for "the default", so flags must not let it through
// by accident.
type (
	count        int           // above zero
	optionalRate int           // zero turns it off
	size         int           // bytes, above zero
	span         time.Duration // above zero
	optionalSpan time.Duration // zero turns it off
	origin       string
	network      netip.Prefix
)

func (c *count) UnmarshalText(text []byte) error {
	n, err := strconv.ParseInt(string(text), 10, 32)
	if *c = count(n); err != nil || n < 1 {
		return errors.New("must be a whole number above 0")
	}
	return nil
}

func (r *optionalRate) UnmarshalText(text []byte) error {
	n, err := strconv.ParseInt(string(text), 10, 32)
	if *r = optionalRate(n); err != nil || n < 0 {
		return errors.New("must be a whole number, or 0 for no limit")
	} else if n == 0 {
		*r = hub.Off
	}
	return nil
}

func (s *size) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	if *s = size(n); err != nil || n < 1 || n > math.MaxInt/8 || strings.Contains(string(text), ",") {
		return errors.New("must be a size above 0, such as 65536, 64KiB or 1MiB")
	}
	return nil
}

func (s *span) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(string(text))
	if *s = span(d); err != nil || d <= 0 {
		return errors.New("must be a duration above 0, such as 90s, 5m or 24h")
	}
	return nil
}

func (s *optionalSpan) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(string(text))
	if *s = optionalSpan(d); err != nil || d < 0 {
		return errors.New("must be a duration such as 90s or 5m, or 0")
	} else if d == 0 {
		*s = hub.Off
	}
	return nil
}

// UnmarshalText spells an origin as browsers do.
func (o *origin) UnmarshalText(text []byte) error {
	u, err := url.Parse(strings.ToLower(strings.TrimSuffix(strings.TrimSpace(string(text)), "/")))
	if err != nil || u.Scheme == "" || u.Host == "" || u.String() != u.Scheme+"://"+u.Host || strings.Contains(u.Host, "*") {
		return errors.New("must be origins such as https://app.example.com, without a path or a wildcard")
	}
	defaultPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	*o = origin(strings.TrimSuffix(u.String(), defaultPort))
	return nil
}

func (n *network) UnmarshalText(text []byte) error {
	written := strings.TrimSpace(string(text))
	prefix, err := netip.ParsePrefix(written)
	if address, addressErr := netip.ParseAddr(written); addressErr == nil {
		prefix, err = address.Prefix(address.BitLen())
	}
	if *n = network(prefix); err != nil {
		return errors.New("must be addresses or networks, such as 127.0.0.1 or 10.0.0.0/8")
	}
	return nil
}

func convertAll[From, To any](list []From, convert func(From) To) (converted []To) {
	for _, item := range list {
		converted = append(converted, convert(item))
	}
	return converted
}

// words splits a list that is written with commas or spaces. It never returns nil.
func words(list string) []string {
	return append([]string{}, strings.Fields(strings.ReplaceAll(list, ",", " "))...)
}

var (
	fieldName = regexp.MustCompile(`\b([A-Z][a-z]+)([A-Z][A-Za-z]*)+\b|\bAddress\b`)
	wordStart = regexp.MustCompile(`([a-z])([A-Z])`)
)

// inFlags rewords a library's complaint about its Config, whose fields are named like the flags.
func inFlags(err error) error {
	return errors.New(fieldName.ReplaceAllStringFunc(err.Error(), func(field string) string {
		return "--" + strings.ToLower(wordStart.ReplaceAllString(field, "$1-$2"))
	}))
}
