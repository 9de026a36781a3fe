package auth

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/MicahParks/jwkset"
	"github.com/go-json-experiment/json"

	"github.com/signalhub-go/signalhub/protocol"
)

const (
	maxKeySetSize = 1 << 20
	// maxKeys bounds the signature checks that one token without a kid can cost.
	maxKeys      = 100
	maxRedirects = 5
)

var (
	// errNoKeys is the provider's own word that it has no key, unlike any other error.
	errNoKeys   = errors.New("the key set holds no usable signing key")
	errNoKeySet = errors.New("the answer is neither a JSON Web Key Set nor a map of certificates")
)

func fetchKeySet(ctx context.Context, config RemoteConfig) ([]Key, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	location := config.JWKSURL
	if location == "" {
		var err error
		if location, err = discoverKeySet(ctx, config); err != nil {
			return nil, fmt.Errorf("OIDC discovery: %w", err)
		}
	}
	var set map[string]protocol.Value
	if err := getJSON(ctx, config.Client, location, &set); err != nil {
		return nil, err
	}
	keys, err := parseKeySet(set)
	switch {
	case err != nil:
		return nil, err
	case len(keys) == 0:
		return nil, errNoKeys
	case len(keys) > maxKeys:
		return nil, fmt.Errorf("the answer holds %d signing keys, and may hold %d", len(keys), maxKeys)
	}
	return keys, nil
}

// parseKeySet takes a JSON Web Key Set, or a map from key ids to certificates as
// Firebase serves. It passes over the keys that are of no use here.
func parseKeySet(set map[string]protocol.Value) (keys []Key, _ error) {
	if list, isJWKS := set["keys"]; isJWKS {
		var items []protocol.Value
		if list.Unmarshal(&items) != nil {
			return nil, errNoKeySet
		}
		for _, item := range items {
			if key, ok := parseJWK(item); ok {
				keys = append(keys, key)
			}
		}
		return keys, nil
	}
	if set["jwks_uri"] != nil {
		return nil, errors.New("the answer is a discovery document; the key set is at its jwks_uri")
	}
	for id, certificate := range set {
		if !bytes.Contains(certificate.Text(), []byte("-----BEGIN")) {
			return nil, errNoKeySet
		}
		if chain, err := ParsePublicKeys(certificate.Text()); err == nil {
			keys = append(keys, Key{ID: id, Material: chain[0].Material})
		}
	}
	return keys, nil
}

func discoverKeySet(ctx context.Context, config RemoteConfig) (string, error) {
	var document struct {
		Issuer  string `json:"issuer"`
		JWKSURI string `json:"jwks_uri"`
	}
	location := strings.TrimSuffix(config.OIDCIssuer, "/") + "/.well-known/openid-configuration"
	if err := getJSON(ctx, config.Client, location, &document); err != nil {
		return "", err
	}
	if document.Issuer != config.OIDCIssuer {
		return "", fmt.Errorf("the provider calls itself %.200q, not %q", document.Issuer, config.OIDCIssuer)
	}
	if err := checkKeyURL(document.JWKSURI); err != nil {
		return "", fmt.Errorf("jwks_uri: %w", err)
	}
	return document.JWKSURI, nil
}

// parseJWK takes only public signing keys: anyone can read a key set, so a
// secret in it would let anyone sign.
func parseJWK(raw protocol.Value) (Key, bool) {
	var m jwkset.JWKMarshal
	if json.Unmarshal(raw, &m) != nil || m.USE != "" && m.USE != jwkset.UseSig ||
		len(m.KEYOPS) > 0 && !slices.Contains(m.KEYOPS, jwkset.KeyOpsVerify) {
		return Key{}, false
	}
	// Certificates and thumbprints add nothing here, and issuers get them wrong.
	bare := jwkset.JWKMarshal{KTY: m.KTY, CRV: m.CRV, X: m.X, Y: m.Y, N: m.N, E: m.E}
	jwk, err := jwkset.NewJWKFromMarshal(bare, jwkset.JWKMarshalOptions{}, jwkset.JWKValidateOptions{})
	if err != nil || checkPublicKey(jwk.Key()) != nil {
		return Key{}, false
	}
	return Key{ID: m.KID, Algorithm: string(m.ALG), Material: jwk.Key()}, true
}

func getJSON(ctx context.Context, client *http.Client, location string, target any) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, location, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return failed.Err // without the URL, whose query may hold a credential
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the server answered with status %d", response.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxKeySetSize+1))
	if err != nil {
		return err
	}
	if len(body) > maxKeySetSize {
		return fmt.Errorf("the answer is longer than %d bytes", maxKeySetSize)
	}
	if json.Unmarshal(bytes.TrimPrefix(body, []byte("\uFEFF")), target) != nil {
		return errors.New("the answer is not the expected JSON")
	}
	return nil
}

// keyClient returns a copy of base that no redirect can take off https.
func keyClient(base *http.Client) *http.Client {
	var client http.Client
	if base != nil {
		client = *base
	}
	client.CheckRedirect = func(next *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects {
			return errors.New("too many redirects")
		}
		return checkKeyURL(next.URL.String())
	}
	return &client
}

func checkKeyURL(location string) error {
	u, err := url.Parse(location)
	if err != nil || u.Host == "" {
		return errors.New("not an absolute URL")
	}
	if u.Scheme != "https" && (u.Scheme != "http" || !IsLoopback(u.Hostname())) {
		return errors.New("keys must come over https, or over http from a loopback address")
	}
	return nil
}

// IsLoopback reports whether host, a name or an IP address, means this machine.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}
