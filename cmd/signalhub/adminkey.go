package main

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/reload"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/text"
)

// adminKey guards the admin listener. Quotes around the key count on neither
// side, since an env file may have left them on either.
type adminKey struct {
	hash atomic.Pointer[[sha256.Size]byte]
}

func hashOfKey(key string) *[sha256.Size]byte { return new(sha256.Sum256([]byte(text.Unquote(key)))) }

// follow loads the key, making one if none is given, and keeps up with its file.
func (k *adminKey) follow(flags adminFlags, dataDir string, files *reload.Files) error {
	if flags.AdminKey+flags.AdminKeyFile == "" {
		if _, err := secrets.AdminKey("", "", dataDir, true); err != nil {
			return err
		}
	}
	return files.Add(func() error {
		key, err := secrets.AdminKey(flags.AdminKey, flags.AdminKeyFile, dataDir, false)
		if err == nil {
			k.hash.Store(hashOfKey(key))
		}
		return err
	}, cmp.Or(flags.AdminKeyFile, secrets.AdminKeyPath(dataDir)))
}

// require lets through only requests with "Authorization: Bearer key", and calls
// refused for the others.
func (k *adminKey) require(next http.Handler, refused func(*http.Request)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, credential, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(hashOfKey(credential)[:], k.hash.Load()[:]) == 1 {
			next.ServeHTTP(w, r)
			return
		}
		refused(r)
		w.Header().Set("WWW-Authenticate", "Bearer")
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusUnauthorized)
		_, _ = io.WriteString(w, `{"error":"UNAUTHORIZED","message":"Send the admin key as Authorization: Bearer KEY"}`)
	})
}
