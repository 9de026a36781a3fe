package client

import (
	"encoding/base64"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
)

// Credentials are what a Keeper holds. An answer of the token service can be
// decoded straight into them.
type Credentials struct {
	AccessToken  string `json:"accessToken,omitempty"`
	RefreshToken string `json:"refreshToken,omitempty"`
	// ExpiresIn is the access token's lifetime in seconds. If it is zero, the
	// token's own iat and exp are used.
	ExpiresIn float64 `json:"expiresIn,omitzero"`

	// The Keeper sets these.
	ObtainedAt     int64  `json:"obtainedAt,omitzero"`      // epoch ms
	IdempotencyKey string `json:"idempotencyKey,omitempty"` // of the renewal that is under way
	// PendingSignOuts holds, in a form of the Keeper's own, the logins that have been
	// signed out here but not yet at the Source. It is as secret as a refresh token.
	PendingSignOuts string `json:"pendingSignOuts,omitempty"`
}

const (
	// assumedLifetime is that of a token that does not tell its own.
	assumedLifetime = 5 * time.Minute
	longestLifetime = 100 * 365 * 24 * time.Hour
)

// dates returns the iat and exp of a JWT, unverified, or zeros.
func dates(token string) (claims struct {
	IssuedAt float64 `json:"iat"`
	Expiry   float64 `json:"exp"`
},
) {
	if parts := strings.Split(token, "."); len(parts) == 3 {
		data, _ := base64.RawURLEncoding.DecodeString(parts[1])
		_ = json.Unmarshal(data, &claims)
	}
	return claims
}

func (c Credentials) lifetime() time.Duration {
	seconds := c.ExpiresIn
	if claims := dates(c.AccessToken); seconds <= 0 && claims.IssuedAt > 0 {
		seconds = claims.Expiry - claims.IssuedAt
	}
	if seconds <= 0 {
		return assumedLifetime
	}
	return time.Duration(min(seconds, longestLifetime.Seconds()) * float64(time.Second))
}

// Storage keeps one user's credentials between runs. It should keep all of
// their fields. Credentials with neither token mean that nobody is signed in.
type Storage interface {
	Load() (Credentials, error)
	Save(Credentials) error
}

// FileStorage is the path of a file that only its owner can read, and that is
// replaced whole. Give each running process a login and a file of its own.
type FileStorage string

// Load implements Storage.
func (path FileStorage) Load() (c Credentials, err error) {
	data, err := os.ReadFile(string(path))
	if errors.Is(err, os.ErrNotExist) {
		return c, nil
	} else if err != nil {
		return c, err
	}
	if json.Unmarshal([]byte(strings.TrimPrefix(string(data), "\uFEFF")), &c) != nil {
		return Credentials{}, errors.New(string(path) + " does not hold credentials as JSON in UTF-8")
	}
	return c, nil
}

// Save implements Storage.
func (path FileStorage) Save(c Credentials) error {
	dir := filepath.Dir(string(path))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, ".credentials-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(json.MarshalWrite(file, c), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), string(path))
}
