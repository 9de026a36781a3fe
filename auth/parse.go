package auth

import (
	"bytes"
	"encoding/base64"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/golang-jwt/jwt/v5"

	"github.com/signalhub-go/signalhub/protocol"
)

var (
	errMalformed    = invalid("JWT is malformed")
	segmentEncoding = base64.RawURLEncoding.Strict()
)

// claimSet holds a token's claims undecoded, so that names are case-sensitive
// and large integers stay exact.
type claimSet []claim

type claim struct {
	name  []byte
	value protocol.Value
}

func (c claimSet) get(name string) protocol.Value {
	for _, claim := range c {
		if string(claim.name) == name {
			return claim.value
		}
	}
	return nil
}

// parseToken takes a JWT apart without trusting any of it, and appends to claims.
// The library is left to check signatures: its parser forgives too much, and
// costs more than they do.
func parseToken(token string, claims claimSet) (sig signature, _ claimSet, _ error) {
	encodedHeader, rest, _ := strings.Cut(token, ".")
	encodedClaims, encodedSignature, isWhole := strings.Cut(rest, ".")
	header, payload := decodeObject(encodedHeader), decodeObject(encodedClaims)
	var err error
	if sig.bytes, err = segmentEncoding.DecodeString(encodedSignature); err != nil || !isWhole || header == nil || payload == nil {
		return sig, nil, errMalformed
	}
	sig.signed = token[:len(encodedHeader)+1+len(encodedClaims)]
	for name, value := range header.Members() {
		switch string(name.Text()) {
		case "alg":
			sig.method = jwt.GetSigningMethod(string(value.Text()))
		case "kid":
			sig.keyID = string(value.Text())
		case "crit":
			return sig, nil, invalid("JWT header crit names extensions that are not supported")
		}
	}
	if sig.method == nil {
		return sig, nil, errSignature
	}
	for name, value := range payload.Members() {
		claims = append(claims, claim{name.Text(), value})
	}
	return sig, claims, nil
}

// decodeObject returns nil unless the segment is strict JSON: two readers could
// resolve repeated names or broken Unicode differently.
func decodeObject(segment string) protocol.Value {
	data, err := segmentEncoding.DecodeString(segment)
	if object := protocol.Value(bytes.TrimLeft(data, " \t\r\n")); err == nil && object.IsObject() && jsontext.Value(object).IsValid() {
		return object
	}
	return nil
}
