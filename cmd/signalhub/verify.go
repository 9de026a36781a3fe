package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/logging"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/reload"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/settings"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/text"
	"github.com/signalhub-go/signalhub/protocol"
)

type verifyCommand struct {
	Token   string `arg:"" help:"The token, or - to read it from standard input."`
	Address string `default:"@(cloudflare/signal-hub)" group:"As for serve" help:"The hub's own address."`
	signingFlags
}

func (c *verifyCommand) Run(ctx context.Context, sheet *settings.Sheet) error {
	if c.Token == "-" {
		input, err := io.ReadAll(io.LimitReader(os.Stdin, 1<<20))
		if err != nil {
			return err
		}
		if c.Token, err = text.Decode(input); err != nil {
			return err
		}
	}
	grant, err := c.verify(ctx, sheet)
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

func (c *verifyCommand) verify(ctx context.Context, sheet *settings.Sheet) (*auth.Grant, error) {
	log := logging.New(os.Stderr, true, zap.WarnLevel)
	defer log.Sync() //nolint:errcheck // there is nowhere to report it
	providers, err := c.Keys.providers(sheet)
	if err != nil {
		return nil, err
	}
	trust, err := c.Keys.open(providers, new(reload.Files), log)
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
	awaitKeys(ctx, trust.sources)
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

// awaitKeys lets slow key servers answer. A running hub has its keys already, so
// the verifier itself waits only briefly.
func awaitKeys(ctx context.Context, sources []auth.Source) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var fetches sync.WaitGroup
	for _, source := range sources {
		if remote, isRemote := source.Keys.(*auth.RemoteKeys); isRemote {
			fetches.Go(func() { _ = remote.Refetch(ctx) }) // a failure is logged
		}
	}
	fetches.Wait()
}
