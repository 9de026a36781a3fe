// Package redis is the token store that the nodes of a cluster share.
package redis

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/redis/rueidis"
)

// All keys share a hash tag, so that a script can change them together. On Redis
// Cluster, the store therefore lives on one shard.
const (
	keyFormat      = "{signalhub}:store:format"
	keyMigration   = "{signalhub}:store:migration"   // the cursor of an unfinished migration
	keyKeyring     = "{signalhub}:store:keyring"     // hash: version, sealed
	keyFamily      = "{signalhub}:store:family:"     // and an id; hash: subject, actor, version, purgeAt, data
	keyFamiliesBy  = "{signalhub}:store:by:"         // and scope:value; sorted set of ids
	keyPurges      = "{signalhub}:store:purges"      // sorted set of ids, by purgeAt
	keyRevocations = "{signalhub}:store:revocations" // sorted set of "serial scope at until value", by serial
	keyLapses      = "{signalhub}:store:lapses"      // the same, by until
	keySerial      = "{signalhub}:store:serial"
	keyOverdraft   = "{signalhub}:store:overdraft" // bytes of revocations stored while Redis was full
)

const (
	minSecretSize = 32
	timeout       = 3 * time.Second
)

// Store implements issuer.Store.
type Store struct {
	client     *connection
	seal       cipher.AEAD
	migrations *[]string // a pointer keeps Store comparable
	writes     chan pendingWrite

	closed chan struct{}
	close  *func() // a pointer, likewise
}

// Open connects. The secret seals the signing keys, so all nodes need the same.
// A store of an older format is migrated, and one of a newer format is refused
// and left as it is.
func Open(ctx context.Context, options rueidis.ClientOption, secret []byte) (*Store, error) {
	return open(ctx, options, secret, migrations)
}

func open(ctx context.Context, options rueidis.ClientOption, secret []byte, migrations []string) (*Store, error) {
	if len(secret) < minSecretSize {
		return nil, fmt.Errorf("the StoreSecret needs at least %d bytes", minSecretSize)
	}
	key, _ := hkdf.Key(sha256.New, secret, nil, "signalhub keyring", 32) // these three fail only for other sizes
	block, _ := aes.NewCipher(key)
	seal, _ := cipher.NewGCMWithRandomNonce(block)

	options.DisableRetry, options.DisableCache, options.AlwaysPipelining, options.BlockingPoolSize = true, true, true, writers
	options.Dialer.Timeout, options.ConnWriteTimeout = timeout, timeout
	options.Sentinel.Dialer.Timeout, options.Sentinel.TopologyRefreshInterval = timeout, timeout
	client, err := dial(options)
	if err != nil {
		return nil, err
	}
	s := &Store{client: client, seal: seal, migrations: &migrations, writes: make(chan pendingWrite), closed: make(chan struct{})}
	s.startBackground(context.WithoutCancel(ctx))
	ctx, cancel := context.WithTimeout(ctx, migrationTimeout)
	defer cancel()
	if _, _, err := s.LoadKeys(ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Store) startBackground(ctx context.Context) {
	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { s.client.followPrimary(ctx) })
	for range writers {
		running.Go(func() { s.runWriter(ctx) })
	}
	s.close = new(sync.OnceFunc(func() {
		close(s.closed)
		stop()
		running.Wait()
	}))
}

// Close disconnects.
func (s *Store) Close() { (*s.close)() }

func (s *Store) script(text string, keys []string, args ...string) rueidis.Completed {
	return s.client.B().Eval().Script(text).Numkeys(int64(len(keys))).Key(keys...).Arg(args...).Build()
}

const saveKeysScript = `
if (redis.call('HGET', KEYS[1], 'version') or 0) + 1 ~= tonumber(ARGV[1]) then return 0 end
redis.call('HSET', KEYS[1], 'version', ARGV[1], 'sealed', ARGV[2])
redis.call('SET', KEYS[2], ARGV[3], 'NX')
return 1`

// SaveKeys implements issuer.Store.
func (s *Store) SaveKeys(ctx context.Context, data []byte, version int64) error {
	sealed := s.seal.Seal(nil, nil, data, nil)
	return s.write(ctx, s.changeEvenIfFull(saveKeysScript, []string{keyKeyring, keyFormat}, number(version), string(sealed), number(s.format())))
}

// LoadKeys implements issuer.Store. As the issuer calls it all the time, it is
// also where a node notices another format: a newer node has raised it, or a
// failover or a backup has brought an older one back. And it is where a node that
// only reads notices that its server has become a replica.
func (s *Store) LoadKeys(ctx context.Context) (data []byte, version int64, err error) {
	p, err := s.readProgress(ctx)
	if err != nil {
		return nil, 0, err
	}
	// The keys come first, so that a node with the wrong secret migrates nothing.
	data, version, err = s.unsealKeys(ctx)
	if err != nil || s.pending(p) == 0 {
		return data, version, err
	}
	if err := s.migrate(ctx); err != nil {
		return nil, 0, err
	}
	return s.unsealKeys(ctx)
}

func (s *Store) unsealKeys(ctx context.Context) (data []byte, version int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	fields, err := s.client.Do(ctx, s.client.B().Hgetall().Key(keyKeyring).Build()).AsStrMap()
	if err != nil || len(fields) == 0 {
		return nil, 0, err
	}
	if data, err = s.seal.Open(nil, nil, []byte(fields["sealed"]), nil); err != nil {
		return nil, 0, errors.New("the StoreSecret is not the one that the signing keys are sealed with")
	}
	return data, integer(fields["version"]), nil
}

func number(n int64) string { return strconv.FormatInt(n, 10) }

func integer(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}
