package main

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// Keys reach every contender as PEM text, in the variables that the hub reads.

func claimsOf(actor string, life time.Duration) jwt.MapClaims {
	now := time.Now()
	return jwt.MapClaims{"iss": "signal-hub", "sub": actor, "actorId": actor, "iat": now.Unix(), "exp": now.Add(life).Unix()}
}

func token(actor string) string {
	signed, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, claimsOf(actor, time.Hour)).SignedString([]byte(secret)) // HMAC cannot fail
	return signed
}

// signedTokens are an actor's tokens, where signing under load would starve the server of work.
type signedTokens struct{ connect, refresh string }

func (c *conn) tokens() signedTokens {
	if c.server.signed != nil {
		return c.server.signed[c.name]
	}
	signed := token(c.name)
	return signedTokens{signed, signed}
}

// withKeyPair returns a setting in which the actors have tokens of a new key.
func withKeyPair(method jwt.SigningMethod, actors []string) (s setting, err error) {
	var key crypto.Signer
	if method == jwt.SigningMethodRS256 {
		key, err = rsa.GenerateKey(rand.Reader, 2048)
	} else {
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	}
	if err != nil {
		return s, err
	}
	s.signed = map[string]signedTokens{}
	for _, actor := range actors {
		var tokens signedTokens
		if tokens.connect, err = jwt.NewWithClaims(method, claimsOf(actor, time.Hour)).SignedString(key); err != nil {
			return s, err
		}
		if tokens.refresh, err = jwt.NewWithClaims(method, claimsOf(actor, 2*time.Hour)).SignedString(key); err != nil {
			return s, err
		}
		s.signed[actor] = tokens
	}
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	s.env = []string{"SIGNALHUB_JWT_PUBLIC_KEY=" + asPEM("PUBLIC KEY", public)}
	return s, err
}

// withTLS returns a setting with a new ECDSA certificate.
func withTLS() (s setting, err error) {
	const host = "bench"
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return s, err
	}
	template := &x509.Certificate{DNSNames: []string{host}, NotBefore: time.Now(), NotAfter: time.Now().Add(timeLimit)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return s, err
	}
	chain, roots := asPEM("CERTIFICATE", certificate), x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(chain))
	// With one group on offer, every contender does the same handshake.
	s.tls = &tls.Config{ServerName: host, RootCAs: roots, MinVersion: tls.VersionTLS13, CurvePreferences: []tls.CurveID{tls.X25519}}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	s.env = []string{"SIGNALHUB_TLS_CERT=" + chain, "SIGNALHUB_TLS_KEY=" + asPEM("PRIVATE KEY", private)}
	return s, err
}

func asPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}
