package protocol

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxNameSize bounds what a client can make the hub keep per address or topic.
const maxNameSize = 256

// Address names an actor, in the form @(path).
type Address string

// DefaultHubAddress is the address of a hub that was given no other.
const DefaultHubAddress Address = "@(cloudflare/signal-hub)"

// AddressOf returns the address with the given path.
func AddressOf(path string) Address { return Address("@(" + path + ")") }

// ParseAddress checks that s is a well-formed address.
func ParseAddress(s string) (Address, error) {
	if !strings.HasPrefix(s, "@(") || !strings.HasSuffix(s, ")") {
		return "", errors.New("must be an address of the form @(path)")
	}
	if err := CheckName(Address(s).Path()); err != nil {
		return "", err
	}
	return Address(s), nil
}

// Path returns what stands between the brackets, or all of a if it has none.
func (a Address) Path() string {
	if strings.HasPrefix(string(a), "@(") && strings.HasSuffix(string(a), ")") {
		return string(a[2 : len(a)-1])
	}
	return string(a)
}

// CheckName reports why name cannot be an address path or a topic. The error
// reads on from the name of the field: "topic " + err.Error().
func CheckName(name string) error {
	switch {
	case name == "" || len(name) > maxNameSize:
		return fmt.Errorf("must be 1 to %d bytes long, not %d", maxNameSize, len(name))
	case !utf8.ValidString(name):
		return errors.New("must be valid UTF-8")
	case strings.ContainsFunc(name, unicode.IsControl):
		return errors.New("must not contain control characters")
	}
	return nil
}
