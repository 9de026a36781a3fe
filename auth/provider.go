package auth

import (
	"bytes"
	"slices"
	"strings"

	"github.com/signalhub-go/signalhub/protocol"
)

// Provider fits a Source to the tokens of an identity provider. It must not be
// changed once a Verifier has it.
type Provider struct {
	// Audiences are accepted besides Source.Audience.
	Audiences []string
	// Parties, if there are any, are the applications whose tokens are accepted.
	// A token names its application in azp or, without that, in client_id.
	Parties []string
	// Roles, if there are any, turn the names in the capabilities claim into
	// capabilities. A name that is not among them gives nothing.
	Roles map[string][]string
	// DefaultCapabilities, if not nil, replace those of the Config.
	DefaultCapabilities []string
	// Prefix goes before each actor's path, and before the value of {sub} in
	// capabilities. The addresses under it are refused to other sources, except
	// to a token service that RevokesLogins.
	Prefix string
}

func (c claimSet) checkAudience(accepted []string) error {
	if len(accepted) == 0 {
		return nil
	}
	name := "aud"
	if c.get(name) == nil && string(c.get("token_use").Text()) == "access" {
		name = "client_id" // Cognito's access tokens name their audience only so
	}
	audiences, err := stringList(name, c.get(name), func(one string) []string { return []string{one} })
	switch {
	case err != nil:
		return err
	case slices.ContainsFunc(audiences, func(audience string) bool { return slices.Contains(accepted, audience) }):
		return nil
	case slices.Contains(accepted, string(c.get("azp").Text())):
		return invalid("JWT claim %s does not name this hub's audience, though azp does: the hub must take that as its authorized party instead", name)
	}
	return invalid("JWT claim %s does not name this hub's audience; it names %.80q", name, audiences[:min(len(audiences), 3)])
}

func (c claimSet) checkParty(accepted []string) error {
	if len(accepted) == 0 {
		return nil
	}
	name := "azp"
	if c.get(name) == nil && c.get("client_id") != nil {
		name = "client_id"
	}
	party, err := c.text(name, true)
	if err == nil && !slices.Contains(accepted, party) {
		return invalid("JWT claim %s names an application that is not an authorized party: %.80q", name, party)
	}
	return err
}

// capabilities returns those that the token gives, or the source's defaults.
func (c claimSet) capabilities(source *Source) ([]string, error) {
	if source.IgnoreCapabilities {
		return source.Provider.DefaultCapabilities, nil
	}
	value, err := c.find(source.CapabilitiesClaim)
	switch {
	case err != nil:
		return nil, err
	case value == nil:
		return source.Provider.DefaultCapabilities, nil
	case len(source.Provider.Roles) > 0:
		return source.Provider.capabilitiesOfRoles(source.CapabilitiesClaim, value)
	case value.IsObject():
		return nil, invalid("JWT claim %s must be a string or an array of strings; the keys of an object count only as roles, and the hub maps none", source.CapabilitiesClaim)
	}
	return stringList(source.CapabilitiesClaim, value, strings.Fields)
}

func (p *Provider) capabilitiesOfRoles(claim string, value protocol.Value) (capabilities []string, err error) {
	var roles []string
	if value.IsObject() {
		for role, detail := range value.Members() {
			if !isDenial(detail) {
				roles = append(roles, string(role.Text()))
			}
		}
	} else if roles, err = stringList(claim, value, p.splitRoles); err != nil {
		return nil, err
	}
	slices.Sort(roles)
	for _, role := range slices.Compact(roles) {
		capabilities = append(capabilities, p.Roles[role]...)
	}
	return capabilities, nil
}

// splitRoles keeps the name of a role whole, even if it has spaces.
func (p *Provider) splitRoles(text string) []string {
	if _, isRole := p.Roles[text]; isRole {
		return []string{text}
	}
	return strings.Fields(text)
}

// isDenial reports whether detail, as in {"admin": false}, says that a role is not held.
func isDenial(detail protocol.Value) bool {
	switch string(bytes.ToLower(bytes.Trim(detail, `"`))) {
	case "null", "false", "0", "":
		return true
	}
	return false
}

// checkOwner refuses an actor that lies under the prefix of another source. The
// longest prefix counts.
func (v *Verifier) checkOwner(source *Source, actor string) error {
	if source.RevokesLogins {
		return nil
	}
	for i := range v.config.Sources {
		prefix := v.config.Sources[i].Provider.Prefix
		if len(prefix) > len(source.Provider.Prefix) && strings.HasPrefix(actor, prefix) {
			return invalid("JWT claim %s names an address under %q, which belongs to another issuer", source.ActorClaim, prefix)
		}
	}
	return nil
}
