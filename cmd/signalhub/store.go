package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/signalhub-go/signalhub/auth/issuer"
	"github.com/signalhub-go/signalhub/auth/issuer/redis"
	"github.com/signalhub-go/signalhub/auth/issuer/sqlite"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
)

type storeFlags struct {
	dataFlags
	redisFlags
}

func (f storeFlags) databasePath() string { return filepath.Join(f.DataDir, "tokens.db") }

// exists reports whether there is a store to open without making one.
func (f storeFlags) exists() bool {
	_, err := os.Stat(f.databasePath())
	return err == nil || f.clustered()
}

// openIssuer starts the token service on the store that the flags name.
func (f storeFlags) openIssuer(ctx context.Context, config issuer.Config) (service *issuer.Issuer, closeAll func(), err error) {
	store, closeStore, err := f.openStore(ctx)
	if err != nil {
		return nil, nil, err
	}
	config.Store = store
	if service, err = issuer.New(ctx, config); err != nil {
		closeStore()
		return nil, nil, inFlags(err)
	}
	return service, func() {
		service.Close()
		closeStore()
	}, nil
}

func (f storeFlags) openStore(ctx context.Context) (issuer.Store, func(), error) {
	if f.clustered() {
		return f.openRedisStore(ctx)
	}
	if err := os.MkdirAll(f.DataDir, 0o700); err != nil {
		return nil, nil, fmt.Errorf("--data-dir: %w", err)
	}
	store, err := sqlite.Open(ctx, f.databasePath())
	if err != nil {
		return nil, nil, fmt.Errorf("--data-dir: %w", err)
	}
	return store, func() { _ = store.Close() }, nil
}

func (f storeFlags) openRedisStore(ctx context.Context) (issuer.Store, func(), error) {
	options, err := f.redisOptions()
	if err != nil {
		return nil, nil, err
	}
	secret, err := secrets.Read("--store-secret", f.StoreSecret, f.StoreSecretFile)
	if err != nil {
		return nil, nil, err
	}
	store, err := redis.Open(ctx, options, []byte(secret))
	if err != nil {
		return nil, nil, fmt.Errorf("--redis-url: %w", inFlags(err))
	}
	return store, store.Close, nil
}
