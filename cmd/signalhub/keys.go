package main

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
)

// trust is the key sources that the flags name.
type trust struct {
	flags   keyFlags
	local   atomic.Pointer[auth.StaticKeys] // the secret and the PEM files
	remote  []*auth.RemoteKeys
	sources []auth.Source
}

func (f keyFlags) open(log *zap.Logger) (*trust, error) {
	switch {
	case f.OIDCIssuer != "" && f.JWTAudience == "" && !f.JWTAnyAudience:
		return nil, errors.New("--oidc-issuer needs --jwt-audience, or a token for any of the provider's applications would do; " +
			"--jwt-any-audience waives this")
	case f.JWTIssuer == "" || f.ActorClaim == "":
		return nil, errors.New("--jwt-issuer and --actor-claim must not be empty")
	}
	t := &trust{flags: f}
	if err := t.reload(); err != nil {
		return nil, err
	}
	if len(*t.local.Load()) > 0 {
		t.add(f.JWTIssuer, t)
	}
	if err := errors.Join(
		t.follow("--jwks-url", f.JWTIssuer, auth.RemoteConfig{JWKSURL: f.JWKSURL}, log),
		t.follow("--oidc-issuer", f.OIDCIssuer, auth.RemoteConfig{OIDCIssuer: f.OIDCIssuer}, log),
	); err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *trust) add(issuer string, keys auth.KeySource) {
	t.sources = append(t.sources, auth.Source{
		Keys: keys, Issuer: issuer, Audience: t.flags.JWTAudience, ActorClaim: t.flags.ActorClaim,
		CapabilitiesClaim: t.flags.CapabilitiesClaim, IgnoreCapabilities: t.flags.CapabilitiesClaim == "",
	})
}

func (t *trust) follow(flag, issuer string, config auth.RemoteConfig, log *zap.Logger) error {
	if config.JWKSURL+config.OIDCIssuer == "" {
		return nil
	}
	log, last := log.With(zap.String("source", flag[2:])), ""
	config.OnFetch = func(keys int, err error) {
		outcome := fmt.Sprint(keys, err)
		switch {
		case outcome == last:
		case err != nil:
			log.Error("key_set", zap.String("status", "failure"), zap.String("reason", err.Error()))
		default:
			log.Info("key_set", zap.String("status", "success"), zap.Int("keys", keys))
		}
		last = outcome
	}
	keys, err := auth.NewRemoteKeys(config)
	if err != nil {
		return fmt.Errorf("%s: %w", flag, err)
	}
	t.remote = append(t.remote, keys)
	t.add(issuer, keys)
	return nil
}

// Keys implements auth.KeySource.
func (t *trust) Keys() ([]auth.Key, error) { return *t.local.Load(), nil }

// reload reads the files again. After an error the old keys stay.
func (t *trust) reload() error {
	keys, err := t.flags.secret()
	if err != nil {
		return err
	}
	for _, path := range t.flags.JWTPublicKeyFile {
		text, err := secrets.ReadFile(path)
		if err != nil {
			return fmt.Errorf("--jwt-public-key-file: %w", err)
		}
		public, err := auth.ParsePublicKeys(text)
		if err != nil {
			return fmt.Errorf("--jwt-public-key-file: %s: %w", path, err)
		}
		keys = append(keys, public...)
	}
	t.local.Store(&keys)
	return nil
}

// secret returns the shared secret's key, or none.
func (f keyFlags) secret() (keys auth.StaticKeys, err error) {
	written, err := secrets.Read("--jwt-secret", f.JWTSecret, f.JWTSecretFile)
	if err != nil || written == "" {
		return nil, err
	}
	secret, err := secrets.Decode(written, f.JWTSecretEncoding)
	if err == nil {
		keys, err = auth.Secret(secret)
	}
	if err != nil {
		return nil, fmt.Errorf("--jwt-secret: %w", err)
	}
	return keys, nil
}

func (t *trust) verifier(own ...auth.Source) (*auth.Verifier, error) {
	return auth.NewVerifier(auth.Config{
		Sources:             append(own, t.sources...),
		MaxAge:              time.Duration(t.flags.JWTMaxAge),
		DefaultCapabilities: words(t.flags.DefaultCapabilities),
	})
}

func (t *trust) close() {
	for _, keys := range t.remote {
		keys.Close()
	}
}
