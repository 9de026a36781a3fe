package auth

import (
	"bytes"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	// clockSkew is how far an issuer's clock may run ahead. It never extends exp.
	clockSkew = time.Minute
	// latestDate, the end of the year 9999, also catches dates given in ms.
	latestDate = 253402300799
)

func (c claimSet) find(name string) protocol.Value {
	value := c.get(name)
	if first, path, isPath := strings.Cut(name, "."); value == nil && isPath {
		value = c.get(first)
		for step := range strings.SplitSeq(path, ".") {
			value = value.Get(step)
		}
	}
	return value
}

// text returns a claim that is a string or, as some issuers' ids are, an integer.
func (c claimSet) text(name string, required bool) (string, error) {
	value := c.find(name)
	text := value.Text()
	switch {
	case value.IsNumber() && !bytes.ContainsAny(value, ".eE"):
		text = value
	case !value.IsNull() && !value.IsString():
		return "", invalid("JWT claim %s must be a string", name)
	}
	if required && len(text) == 0 {
		return "", invalid("JWT claim %s is missing", name)
	}
	return string(text), nil
}

// date returns a claim in seconds since the epoch, or zero if it is absent.
func (c claimSet) date(name string) (time.Time, error) {
	value := c.find(name)
	if value.IsNull() {
		return time.Time{}, nil
	}
	seconds, err := strconv.ParseFloat(string(value), 64)
	if err != nil || seconds < 0 || seconds > latestDate {
		return time.Time{}, invalid("JWT claim %s must be a date in seconds since 1970", name)
	}
	return time.UnixMilli(int64(math.Round(seconds * 1000))), nil
}

// list returns a claim that is an array of strings, or one string cut by split.
func (c claimSet) list(name string, split func(string) []string) ([]string, error) {
	value := c.find(name)
	if value.IsString() {
		return split(string(value.Text())), nil
	}
	var list []string
	if !value.IsNull() && json.Unmarshal(value, &list) != nil {
		return nil, invalid("JWT claim %s must be a string or an array of strings", name)
	}
	return list, nil
}

// grant checks the claims of a token that source signed. Expiry comes last, so
// that "expired" means that nothing else is wrong.
func (c claimSet) grant(source *Source, config *Config, now time.Time) (*Grant, error) {
	g := &Grant{Issuer: source.Issuer}
	if err := c.readIdentity(g, source); err != nil {
		return nil, err
	}
	if err := c.checkAudience(source.Audience); err != nil {
		return nil, err
	}
	capabilities := config.DefaultCapabilities
	if !source.IgnoreCapabilities && c.find(source.CapabilitiesClaim) != nil {
		var err error
		if capabilities, err = c.list(source.CapabilitiesClaim, strings.Fields); err != nil {
			return nil, err
		}
	}
	g.Permit(capabilities...)
	if err := c.readDates(g, config.MaxAge, now); err != nil {
		return nil, err
	}
	return g, nil
}

func (c claimSet) readIdentity(g *Grant, source *Source) (err error) {
	if g.Subject, err = c.text("sub", true); err != nil {
		return err
	}
	if g.Actor, err = c.text(source.ActorClaim, true); err != nil {
		return err
	}
	if err = protocol.CheckName(g.Actor); err != nil {
		return invalid("JWT claim %s %v", source.ActorClaim, err)
	}
	if g.Family, err = c.text("sid", false); err != nil {
		return err
	}
	g.revokedByLogin = source.RevokesLogins && g.Family != ""
	g.TokenID, err = c.text("jti", false)
	return err
}

func (c claimSet) checkAudience(want string) error {
	if want == "" {
		return nil
	}
	name := "aud"
	if c.find(name) == nil && string(c.find("token_use").Text()) == "access" {
		name = "client_id" // Cognito's access tokens name their audience only so
	}
	audiences, err := c.list(name, func(one string) []string { return []string{one} })
	if err == nil && !slices.Contains(audiences, want) {
		return invalid("JWT claim %s does not name this hub's audience", name)
	}
	return err
}

func (c claimSet) readDates(g *Grant, maxAge time.Duration, now time.Time) error {
	notBefore, err := c.date("nbf")
	if err != nil {
		return err
	}
	if g.IssuedAt, err = c.date("iat"); err != nil {
		return err
	}
	if g.Expiry, err = c.date("exp"); err != nil {
		return err
	}
	hasIssuedAt := !g.IssuedAt.IsZero()
	switch {
	case g.Expiry.IsZero():
		return invalid("JWT claim exp is missing")
	case notBefore.After(now.Add(clockSkew)):
		return invalid("JWT claim nbf is in the future")
	case g.IssuedAt.After(now.Add(clockSkew)):
		return invalid("JWT claim iat is in the future")
	case !now.Before(g.Expiry):
		return protocol.Errorf(protocol.CodeTokenExpired, "JWT token has expired")
	case hasIssuedAt && now.Sub(g.IssuedAt) > maxAge:
		return invalid("JWT claim iat is more than %v ago", maxAge)
	case !hasIssuedAt && g.Expiry.Sub(now) > maxAge:
		return invalid("JWT claim exp is more than %v away, and there is no iat", maxAge)
	}
	switch {
	case !hasIssuedAt:
		g.earliestIssue = g.Expiry.Add(-maxAge).UnixMilli()
	case g.IssuedAt.After(now):
		g.earliestIssue = now.UnixMilli()
	default:
		g.earliestIssue = g.IssuedAt.UnixMilli()
	}
	return nil
}
