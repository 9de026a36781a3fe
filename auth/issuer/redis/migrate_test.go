package redis

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/auth/issuer"
	"github.com/signalhub-go/signalhub/testdata/rig"
)

const storedLogins = 50

// appending is a migration that adds to the data of each login, three in a batch.
// A batch that ran twice, out of order or not at all shows in the result.
func appending(suffix string) string {
	return fmt.Sprintf(`
		local first = tonumber(cursor) or 0
		local ids = redis.call('ZRANGE', %q, first, first + 2)
		for _, id in ipairs(ids) do
			local key = %q .. id
			redis.call('HSET', key, 'data', redis.call('HGET', key, 'data') .. %q)
		end
		if #ids == 3 then return first + 3 end`, keyPurges, keyFamily, suffix)
}

var twoMigrations = []string{appending(" 2"), appending(" 3")}

func openWith(t *testing.T, server *rig.Redis, secret string, migrations []string) (*Store, error) {
	store, err := open(t.Context(), rueidis.MustParseURL(server.URL()), []byte(secret), migrations)
	if err == nil {
		t.Cleanup(store.Close)
	}
	return store, err
}

func login(i int) issuer.Record {
	return issuer.Record{ID: fmt.Sprint(i), Subject: "u", Actor: "a", Version: 1, PurgeAt: time.UnixMilli(1), Data: []byte("1")}
}

// fill returns a node of format 1 that has stored keys and logins.
func fill(t *testing.T, server *rig.Redis) *Store {
	store := rig.Must(openWith(t, server, rig.StoreSecret, nil))
	rig.Equal(t, store.SaveKeys(t.Context(), []byte("keys"), 1), nil)
	for i := range storedLogins {
		rig.Equal(t, store.Save(t.Context(), login(i)), nil)
	}
	return store
}

func expectData(t *testing.T, store *Store, want string) {
	t.Helper()
	records := rig.Must(store.List(t.Context(), auth.BySubject, "u", "", 2*storedLogins))
	rig.Equal(t, len(records), storedLogins)
	for _, record := range records {
		rig.Equal(t, string(record.Data), want)
	}
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

// changes counts the writes that Redis has taken.
func changes(server *rig.Redis) string {
	_, rest, _ := strings.Cut(server.Do("INFO", "persistence"), "rdb_changes_since_last_save:")
	return strings.Fields(rest)[0]
}

func TestNodesThatStartTogetherMigrateOnceAndInOrder(t *testing.T) {
	for name, start := range rig.Topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t)[0]
			fill(t, server)
			var seen [8][]issuer.Record
			var starts sync.WaitGroup
			for i := range seen {
				starts.Go(func() {
					store := rig.Must(openWith(t, server, rig.StoreSecret, twoMigrations))
					seen[i] = rig.Must(store.List(t.Context(), auth.BySubject, "u", "", storedLogins))
				})
			}
			starts.Wait()
			for _, records := range seen { // none got through before the end
				rig.Equal(t, len(records), storedLogins)
				for _, record := range records {
					rig.Equal(t, string(record.Data), "1 2 3")
				}
			}
			rig.Equal(t, server.Do("-c", "MGET", keyFormat, keyMigration), "3")
		})
	}
}

func TestAMigrationGoesOnWhereANodeDied(t *testing.T) {
	server := rig.StartRedis(t)
	for _, batches := range []int{1, 9, storedLogins/3 + 1} {
		server.Do("FLUSHALL")
		dying := fill(t, server)
		dying.migrations = new(twoMigrations[:1])
		for range batches {
			rig.Equal(t, dying.runBatch(t.Context(), 2), nil)
		}
		dying.Close()
		_, err := openWith(t, server, rig.StoreSecret, nil)
		expectError(t, err, "has format 2")
		expectData(t, rig.Must(openWith(t, server, rig.StoreSecret, twoMigrations)), "1 2 3")
	}
}

func TestAFailedBatchStopsTheStartAndIsTriedAgain(t *testing.T) {
	server := rig.StartRedis(t)
	fill(t, server)
	_, err := openWith(t, server, rig.StoreSecret, []string{`if cursor == '6' then error('no room') end` + appending(" 2")})
	expectError(t, err, "migrate to format 2")
	expectError(t, err, "no room")
	expectData(t, rig.Must(openWith(t, server, rig.StoreSecret, twoMigrations)), "1 2 3")
}

func TestNoNodeWritesToAnotherFormatOrAnUnfinishedOne(t *testing.T) {
	server := rig.StartRedis(t)
	newer := rig.Must(openWith(t, server, rig.StoreSecret, twoMigrations[:1]))
	older := fill(t, server)
	expectNoWrite := func(store *Store) {
		t.Helper()
		before, ctx := changes(server), t.Context()
		revocation := auth.Revocation{Scope: auth.ByFamily, Value: "0", At: time.Now(), Until: time.Now()}
		_, swept := store.Sweep(ctx, time.Now(), 10)
		for _, err := range []error{
			swept, store.Save(ctx, login(storedLogins)), store.End(ctx, login(0), revocation),
			store.AddRevocations(ctx, revocation), store.SaveKeys(ctx, nil, 2),
		} {
			expectError(t, err, "is not in format")
		}
		rig.Equal(t, changes(server), before)
	}
	expectNoWrite(newer)
	rig.Equal(t, newer.runBatch(t.Context(), 2), nil)
	expectNoWrite(newer)
	expectNoWrite(older)

	keys, _, err := newer.LoadKeys(t.Context()) // a running node migrates what it comes to find
	rig.Equal(t, err, nil)
	rig.Equal(t, string(keys), "keys")
	expectData(t, newer, "1 2")
	expectNoWrite(older)
	rig.Equal(t, newer.Save(t.Context(), login(storedLogins)), nil)
}

func TestARefusedStoreIsLeftAsItIs(t *testing.T) {
	server := rig.StartRedis(t)
	fill(t, server)
	for _, c := range []struct{ format, secret, want string }{
		{"1", rig.StoreSecret + "x", "not the one"},
		{"4", rig.StoreSecret, "has format 4, and this version of Signal Hub knows only up to format 3"},
		{"two", rig.StoreSecret, "damaged"},
		{"-1", rig.StoreSecret, "damaged"},
		{"0", rig.StoreSecret, "damaged"},
		{"01", rig.StoreSecret, "damaged"},
	} {
		server.Do("SET", keyFormat, c.format)
		before := changes(server)
		_, err := openWith(t, server, c.secret, twoMigrations)
		expectError(t, err, c.want)
		rig.Equal(t, changes(server), before)
	}
}

func TestAnEmptyStoreStartsInTheNewestFormat(t *testing.T) {
	server := rig.StartRedis(t)
	store := rig.Must(openWith(t, server, rig.StoreSecret, []string{`error('there is nothing to migrate')`}))
	rig.Equal(t, store.SaveKeys(t.Context(), []byte("keys"), 1), nil)
	rig.Equal(t, server.Do("GET", keyFormat), "2")
}
