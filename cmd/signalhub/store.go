package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/signalhub-go/signalhub/auth/issuer"
	"github.com/signalhub-go/signalhub/auth/issuer/redis"
	"github.com/signalhub-go/signalhub/auth/issuer/sqlite"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/text"
)

type storeFlags struct {
	dataFlags
	redisFlags
}

func (f storeFlags) databasePath() string { return filepath.Join(f.DataDir, "tokens.db") }

// exists reports whether there is a store to open without making one.
func (f storeFlags) exists() bool {
	return exists(f.databasePath()) || f.clustered()
}

// check reports why serve could not open the store. It makes and changes none.
func (f storeFlags) check(ctx context.Context) error {
	if f.clustered() {
		_, closeStore, err := f.openRedisStore(ctx)
		if err == nil {
			closeStore()
		}
		return err
	}
	if err := checkWritable(f.DataDir); err != nil || !f.exists() {
		return err
	}
	return checkDatabase(f.databasePath())
}

func checkDatabase(path string) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return fmt.Errorf("--data-dir: %w", err)
	}
	defer file.Close()
	const mark = "SQLite format 3\x00"
	if start, _ := io.ReadAll(io.LimitReader(file, int64(len(mark)))); len(start) > 0 && string(start) != mark {
		return fmt.Errorf("--data-dir: %s is not an SQLite file", path)
	}
	return nil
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
	// The keys may have been sealed under either reading. A new store gets the one
	// that older nodes of the cluster have, which is the secret as it was written.
	store, err := redis.Open(ctx, options, []byte(secret))
	if bare := text.Unquote(secret); err != nil && !isRedisAway(err) && bare != secret {
		other, otherErr := redis.Open(ctx, options, []byte(bare))
		if otherErr == nil {
			return other, other.Close, nil
		}
		if isRedisAway(otherErr) {
			err = otherErr
		}
	}
	if err != nil {
		return nil, nil, fmt.Errorf("--redis-url: %w", inFlags(err))
	}
	return store, store.Close, nil
}
