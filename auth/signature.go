package auth

import (
	"crypto/ecdsa"
	"crypto/hmac"
	"hash"

	"github.com/golang-jwt/jwt/v5"
)

// signature is the part of a token that a key is tried on.
type signature struct {
	method jwt.SigningMethod
	keyID  string
	signed string
	bytes  []byte
}

// isPublic reports whether a key set could hold the key for s.
func (s signature) isPublic() bool {
	_, isHMAC := s.method.(*jwt.SigningMethodHMAC)
	return !isHMAC && s.method != jwt.SigningMethodNone
}

func (s signature) names(key Key) bool { return s.keyID != "" && s.keyID == key.ID }

func (s signature) madeBy(key Key) bool {
	if key.ID != "" && s.keyID != "" && key.ID != s.keyID || key.Algorithm != "" && key.Algorithm != s.method.Alg() {
		return false
	}
	switch material := key.Material.(type) {
	case []byte:
		if len(material) < minSecretSize {
			return false
		}
		if key.hs256 != nil && s.method == jwt.SigningMethodHS256 {
			h := key.hs256.Get().(*keyedHash)
			defer key.hs256.Put(h)
			return h.made(s)
		}
	case *ecdsa.PublicKey:
		if method, ok := s.method.(*jwt.SigningMethodECDSA); !ok || method.CurveBits != material.Params().BitSize {
			return false
		}
	}
	// Each method refuses material of another family's type, and "none" refuses all.
	return s.method.Verify(s.signed, s.bytes, key.Material) == nil
}

// keyedHash is kept because setting up an HMAC costs more than using it.
type keyedHash struct {
	hash.Hash
	scratch []byte
}

func (h *keyedHash) made(s signature) bool {
	h.Reset()
	h.scratch = append(h.scratch[:0], s.signed...)
	h.Write(h.scratch)
	return hmac.Equal(h.Sum(h.scratch[:0]), s.bytes)
}
