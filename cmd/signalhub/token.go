package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/auth/issuer"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/logging"
	"github.com/signalhub-go/signalhub/protocol"
)

// signingFlags are the settings of serve that decide which tokens it accepts.
type signingFlags struct {
	Store  storeFlags  `embed:"" group:"As for serve"`
	Keys   keyFlags    `embed:"" group:"As for serve"`
	Issuer issuerFlags `embed:"" group:"As for serve"`
}

func (f *signingFlags) issuerConfig() issuer.Config {
	config := f.Issuer.config(f.Keys)
	config.KeepKeys = true
	return config
}

type tokenFlags struct {
	Sub          string  `help:"The subject. Default: the actor."`
	TTL          span    `name:"ttl" default:"1h" help:"How long the token lasts."`
	Capabilities *string `help:"Capabilities, separated by commas. Default: no claim, so the hub's default applies."`
	signingFlags
}

type tokenCommand struct {
	Actor string `required:"" help:"The actor's path: alice is reached at @(alice)."`
	tokenFlags
}

func (c *tokenCommand) Run(ctx context.Context) error {
	token, err := c.mint(ctx, c.Actor)
	if err == nil {
		_, err = fmt.Println(token)
	}
	return err
}

// mint signs with the shared secret if there is one, else with the hub's own key.
func (f *tokenFlags) mint(ctx context.Context, actor string) (string, error) {
	if err := protocol.CheckName(actor); err != nil {
		return "", fmt.Errorf("--actor %w", err)
	}
	if address, err := protocol.ParseAddress(actor); err == nil {
		return "", fmt.Errorf("--actor takes the path alone, such as %q", address.Path())
	}
	if f.TTL < span(time.Second) {
		return "", errors.New("--ttl must be at least a second")
	}
	login := issuer.Login{Actor: actor, Subject: cmp.Or(f.Sub, actor)}
	if f.Capabilities != nil {
		login.Capabilities = words(*f.Capabilities)
	}
	secret, err := f.Keys.secret()
	if err != nil {
		return "", err
	}
	if secret != nil {
		return f.signWithSecret(login, secret[0])
	}
	if !f.Store.exists() { // a key made here would be one that no hub has
		return "", fmt.Errorf("there is no key to sign with: %s does not exist. Start serve first, and give its --data-dir, --redis-url or --jwt-secret", f.Store.databasePath())
	}
	service, closeAll, err := f.Store.openIssuer(ctx, f.issuerConfig())
	if err != nil {
		return "", err
	}
	defer closeAll()
	return service.AccessToken(login, time.Duration(f.TTL))
}

func (f *tokenFlags) signWithSecret(login issuer.Login, key auth.Key) (string, error) {
	keys, now := f.Keys, time.Now()
	switch {
	case keys.ActorClaim == "sub" && login.Subject != login.Actor:
		return "", errors.New("with --actor-claim=sub, --sub must be the actor")
	case keys.CapabilitiesClaim == "" && login.Capabilities != nil:
		return "", errors.New("with an empty --capabilities-claim, --capabilities would be ignored")
	}
	claims := jwt.MapClaims{
		"iss": keys.JWTIssuer, "sub": login.Subject, "jti": uuid.NewString(),
		"iat": now.Unix(), "exp": now.Add(time.Duration(f.TTL)).Unix(),
	}
	if claims[keys.ActorClaim] = login.Actor; keys.JWTAudience != "" {
		claims["aud"] = keys.JWTAudience
	}
	if login.Capabilities != nil {
		claims[keys.CapabilitiesClaim] = login.Capabilities
	}
	return jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString(key.Material)
}

type verifyCommand struct {
	Token   string `arg:"" help:"The token, or - to read it from standard input."`
	Address string `default:"@(cloudflare/signal-hub)" group:"As for serve" help:"The hub's own address."`
	signingFlags
}

func (c *verifyCommand) Run(ctx context.Context) error {
	if c.Token == "-" {
		input, err := io.ReadAll(io.LimitReader(os.Stdin, 1<<20))
		if err != nil {
			return err
		}
		c.Token = strings.TrimPrefix(string(input), "\uFEFF")
	}
	grant, err := c.verify(ctx)
	if refusal, ok := errors.AsType[*protocol.Error](err); ok {
		fmt.Printf("refused (%s): %s\n", refusal.Code, refusal.Message)
		return errors.New("serve would refuse this token")
	} else if err != nil {
		return err
	}
	_, err = fmt.Printf("accepted\n  address       %s\n  sub           %q\n  iss           %q\n  capabilities  %q\n  expires       %s (in %v)\n",
		protocol.AddressOf(grant.Actor), grant.Subject, grant.Issuer, grant.Capabilities(),
		grant.Expiry.UTC().Format(time.RFC3339), time.Until(grant.Expiry).Round(time.Second))
	return err
}

func (c *verifyCommand) verify(ctx context.Context) (*auth.Grant, error) {
	log := logging.New(os.Stderr, true, zap.WarnLevel)
	defer log.Sync() //nolint:errcheck // there is nowhere to report it
	trust, err := c.Keys.open(log)
	if err != nil {
		return nil, err
	}
	defer trust.close()

	config := c.issuerConfig()
	config.Revocations = new(auth.Revocations)
	var own []auth.Source
	if c.Store.exists() {
		service, closeAll, err := c.Store.openIssuer(ctx, config)
		if err != nil {
			return nil, err
		}
		defer closeAll()
		own = append(own, service.Source())
	} else if len(trust.sources) == 0 {
		return nil, fmt.Errorf("there is no key to verify with: none is given, and %s does not exist", c.Store.databasePath())
	}
	verifier, err := trust.verifier(own...)
	if err != nil {
		return nil, err
	}
	grant, err := verifier.Verify(ctx, c.Token, time.Now())
	switch {
	case err != nil:
		return nil, err
	case config.Revocations.Covers(grant):
		return nil, protocol.Errorf(protocol.CodeTokenRevoked, "JWT token has been revoked")
	case string(protocol.AddressOf(grant.Actor)) == c.Address:
		return nil, protocol.Errorf(protocol.CodeTokenInvalid, "JWT claim actorId is the hub's own address")
	}
	return grant, nil
}
