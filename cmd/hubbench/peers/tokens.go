package main

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"os"
)

// tokenKey returns the public key that the hub would be given or, without one, the secret.
func tokenKey(secret []byte) (algorithm string, key any, err error) {
	block, _ := pem.Decode([]byte(os.Getenv("SIGNALHUB_JWT_PUBLIC_KEY")))
	if block == nil {
		return "HS256", secret, nil
	}
	key, err = x509.ParsePKIXPublicKey(block.Bytes)
	if _, isRSA := key.(*rsa.PublicKey); isRSA {
		return "RS256", key, err
	}
	return "ES256", key, err
}
