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
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/auth/issuer"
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
)

const (
	minSecretSize = 32
	timeout       = 3 * time.Second
	// replicaWait leaves room in the time that the issuer gives a request.
	replicaWait = time.Second
	// maxWaiting bounds the connections that wait for a replica at once.
	maxWaiting = 128
)

// Store implements issuer.Store.
type Store struct {
	client     rueidis.Client
	seal       cipher.AEAD
	migrations *[]string // a pointer keeps Store comparable

	hasReplica atomic.Bool
	lookedAt   atomic.Int64 // when that was last asked, in epoch ms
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

	options.DisableRetry, options.DisableCache, options.AlwaysPipelining, options.BlockingPoolSize = true, true, true, maxWaiting
	options.Dialer.Timeout, options.ConnWriteTimeout = timeout, timeout
	options.Sentinel.Dialer.Timeout, options.Sentinel.TopologyRefreshInterval = timeout, timeout
	client, err := rueidis.NewClient(options)
	if err != nil {
		return nil, err
	}
	s := &Store{client: client, seal: seal, migrations: &migrations}
	ctx, cancel := context.WithTimeout(ctx, migrationTimeout)
	defer cancel()
	if _, _, err := s.LoadKeys(ctx); err != nil {
		client.Close()
		return nil, err
	}
	return s, nil
}

// Close disconnects.
func (s *Store) Close() { s.client.Close() }

func (s *Store) script(text string, keys []string, args ...string) rueidis.Completed {
	return s.client.B().Eval().Script(text).Numkeys(int64(len(keys))).Key(keys...).Arg(args...).Build()
}

// replicaScript runs on the store's own shard, where a bare INFO might not.
const replicaScript = `return string.find(redis.call('INFO', 'replication'), 'state=online') and 1 or 0`

var errNotReplicated = errors.New("no replica has confirmed the write")

// write runs a script that returns 0 for a conflict. Where there is a replica it
// waits for it, so that a failover does not undo what was acknowledged.
func (s *Store) write(ctx context.Context, script rueidis.Completed) error {
	if now := time.Now().UnixMilli(); now-s.lookedAt.Load() > time.Second.Milliseconds() {
		found, err := s.client.Do(ctx, s.script(replicaScript, []string{keyFormat})).AsBool()
		if err != nil {
			return err
		}
		s.hasReplica.Store(found)
		s.lookedAt.Store(now)
	}
	commands := []rueidis.Completed{script}
	if s.hasReplica.Load() {
		commands = append(commands, s.client.B().Wait().Numreplicas(1).Timeout(replicaWait.Milliseconds()).Build())
	}
	outcome := error(nil)
	for i, result := range s.client.DoMulti(ctx, commands...) {
		switch n, err := result.AsInt64(); {
		case err != nil:
			return err
		case n == 0 && i == 0:
			outcome = issuer.ErrConflict
		case n == 0:
			return errNotReplicated
		}
	}
	return outcome
}

const saveKeysScript = `
if (redis.call('HGET', KEYS[1], 'version') or 0) + 1 ~= tonumber(ARGV[1]) then return 0 end
redis.call('HSET', KEYS[1], 'version', ARGV[1], 'sealed', ARGV[2])
redis.call('SET', KEYS[2], ARGV[3], 'NX')
return 1`

// SaveKeys implements issuer.Store.
func (s *Store) SaveKeys(ctx context.Context, data []byte, version int64) error {
	sealed := s.seal.Seal(nil, nil, data, nil)
	return s.write(ctx, s.change(saveKeysScript, []string{keyKeyring, keyFormat}, number(version), string(sealed), number(s.format())))
}

// LoadKeys implements issuer.Store. As the issuer calls it all the time, it is
// also where a node notices another format: a newer node has raised it, or a
// failover or a backup has brought an older one back.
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
