package redis

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/auth/issuer"
)

func familiesBy(scope auth.Scope, value string) string {
	return keyFamiliesBy + string(scope) + ":" + value
}

func recordKeys(r issuer.Record) []string {
	return []string{keyFamily + r.ID, keyPurges, familiesBy(auth.BySubject, r.Subject), familiesBy(auth.ByActor, r.Actor)}
}

func recordArgs(r issuer.Record) []string {
	return []string{r.ID, number(r.Version), number(r.PurgeAt.UnixMilli()), string(r.Data), r.Subject, r.Actor}
}

var revocationKeys = []string{keyRevocations, keyLapses, keySerial}

// revokeFunction takes the last three keys. Serial numbers follow the clock, so
// that they do not go back when a failover loses the last few.
const revokeFunction = `
local function revoke(lapse, text)
	local time = redis.call('TIME')
	local serial = string.format('%.0f', math.max((redis.call('GET', KEYS[#KEYS]) or 0) + 1, time[1] * 1e6 + time[2]))
	redis.call('SET', KEYS[#KEYS], serial)
	redis.call('ZADD', KEYS[#KEYS - 2], serial, serial .. ' ' .. text)
	redis.call('ZADD', KEYS[#KEYS - 1], lapse, serial .. ' ' .. text)
end
`

func revocationArgs(r auth.Revocation) []string {
	return []string{number(r.Until.UnixMilli()), fmt.Sprintf("%s %d %d %s", r.Scope, r.At.UnixMilli(), r.Until.UnixMilli(), r.Value)}
}

const saveScript = `
local stored = tonumber(redis.call('HGET', KEYS[1], 'version') or 0)
if stored < 0 or stored + 1 ~= tonumber(ARGV[2]) then return 0 end
redis.call('HSET', KEYS[1], 'version', ARGV[2], 'purgeAt', ARGV[3], 'data', ARGV[4], 'subject', ARGV[5], 'actor', ARGV[6])
redis.call('ZADD', KEYS[2], ARGV[3], ARGV[1])
if stored == 0 then
	redis.call('ZADD', KEYS[3], 0, ARGV[1])
	redis.call('ZADD', KEYS[4], 0, ARGV[1])
end
return 1`

// Save implements issuer.Store.
func (s *Store) Save(ctx context.Context, r issuer.Record) error {
	err := s.write(ctx, s.change(saveScript, recordKeys(r), recordArgs(r)...))
	if errors.Is(err, issuer.ErrFull) && r.Version > 1 {
		return s.resaveWhenFull(ctx, r)
	}
	return err
}

const endScript = revokeFunction + `
if (redis.call('HGET', KEYS[1], 'version') or ARGV[2]) == ARGV[2] then return 0 end
redis.call('HSET', KEYS[1], 'version', ARGV[2], 'purgeAt', ARGV[3], 'data', ARGV[4])
redis.call('ZADD', KEYS[2], ARGV[3], ARGV[1])
revoke(ARGV[5], ARGV[6])
return 1`

// End implements issuer.Store.
func (s *Store) End(ctx context.Context, r issuer.Record, revocation auth.Revocation) error {
	args := append([]string{r.ID, number(issuer.Ended), number(r.PurgeAt.UnixMilli()), string(r.Data)}, revocationArgs(revocation)...)
	return s.write(ctx, s.changeEvenIfFull(endScript, append(recordKeys(r), revocationKeys...), args...))
}

// Load implements issuer.Store.
func (s *Store) Load(ctx context.Context, id string) (issuer.Record, error) {
	records, err := s.loadAll(ctx, []string{id})
	if err == nil && len(records) == 0 {
		err = issuer.ErrNotFound
	}
	if err != nil {
		return issuer.Record{}, err
	}
	return records[0], nil
}

func (s *Store) loadAll(ctx context.Context, ids []string) (records []issuer.Record, _ error) {
	commands := make([]rueidis.Completed, len(ids))
	for i, id := range ids {
		commands[i] = s.client.B().Hgetall().Key(keyFamily + id).Build()
	}
	for i, result := range s.client.DoMulti(ctx, commands...) {
		fields, err := result.AsStrMap()
		if err != nil {
			return nil, err
		}
		if len(fields) > 0 {
			records = append(records, issuer.Record{
				ID: ids[i], Subject: fields["subject"], Actor: fields["actor"], Version: integer(fields["version"]),
				PurgeAt: time.UnixMilli(integer(fields["purgeAt"])), Data: []byte(fields["data"]),
			})
		}
	}
	return records, nil
}

// List implements issuer.Store.
func (s *Store) List(ctx context.Context, by auth.Scope, value, after string, limit int) (records []issuer.Record, _ error) {
	// A short page means the end, so it goes on past records that were swept in between.
	for len(records) < limit {
		command := s.client.B().Zrange().Key(familiesBy(by, value)).Min("("+after).Max("+").Bylex().Limit(0, int64(limit-len(records)))
		ids, err := s.client.Do(ctx, command.Build()).AsStrSlice()
		if err != nil || len(ids) == 0 {
			return records, err
		}
		more, err := s.loadAll(ctx, ids)
		if err != nil {
			return nil, err
		}
		records, after = append(records, more...), ids[len(ids)-1]
	}
	return records, nil
}

const addRevocationsScript = revokeFunction + `
for i = 1, #ARGV, 2 do revoke(ARGV[i], ARGV[i + 1]) end
return 1`

// AddRevocations implements issuer.Store.
func (s *Store) AddRevocations(ctx context.Context, revocations ...auth.Revocation) error {
	var args []string
	for _, r := range revocations {
		args = append(args, revocationArgs(r)...)
	}
	err := s.write(ctx, s.change(addRevocationsScript, revocationKeys, args...))
	if errors.Is(err, issuer.ErrFull) {
		return s.revokeWhenFull(ctx, revocations)
	}
	return err
}

// Revocations implements issuer.Store.
func (s *Store) Revocations(ctx context.Context, cursor string, limit int) (revocations []auth.Revocation, next string, _ error) {
	// Another primary may have another past, so a cursor holds for one dial only.
	generation := number(s.client.current.Load().generation) + "/"
	cursor, sameDial := strings.CutPrefix(cursor, generation)
	if !sameDial {
		cursor = ""
	}
	command := s.client.B().Zrange().Key(keyRevocations).Min("("+number(integer(cursor))).Max("+inf").Byscore().Limit(0, int64(limit))
	entries, err := s.client.Do(ctx, command.Build()).AsStrSlice()
	for _, entry := range entries {
		fields := strings.SplitN(entry, " ", 5)
		if len(fields) < 5 {
			return nil, "", fmt.Errorf("%s holds a damaged entry", keyRevocations)
		}
		cursor = fields[0]
		revocations = append(revocations, auth.Revocation{
			Scope: auth.Scope(fields[1]), At: time.UnixMilli(integer(fields[2])), Until: time.UnixMilli(integer(fields[3])), Value: fields[4],
		})
	}
	return revocations, generation + cursor, err
}

const purgeScript = `
if tonumber(redis.call('HGET', KEYS[1], 'purgeAt') or 0) > tonumber(ARGV[2]) then return 0 end
redis.call('DEL', KEYS[1])
for i = 2, #KEYS do redis.call('ZREM', KEYS[i], ARGV[1]) end
return 1`

const lapseScript = `
local lapsed = redis.call('ZRANGE', KEYS[2], '-inf', ARGV[1], 'BYSCORE', 'LIMIT', 0, ARGV[2])
for _, entry in ipairs(lapsed) do
	redis.call('ZREM', KEYS[1], entry)
	redis.call('ZREM', KEYS[2], entry)
end
return #lapsed`

// Sweep implements issuer.Store.
func (s *Store) Sweep(ctx context.Context, now time.Time, limit int) (removed int, _ error) {
	until := number(now.UnixMilli())
	ids, err := s.client.Do(ctx, s.client.B().Zrange().Key(keyPurges).Min("-inf").Max(until).Byscore().Limit(0, int64(limit)).Build()).AsStrSlice()
	if err != nil {
		return 0, err
	}
	records, err := s.loadAll(ctx, ids)
	if err != nil {
		return 0, err
	}
	found := map[string]issuer.Record{}
	for _, r := range records {
		found[r.ID] = r
	}
	commands := []rueidis.Completed{s.change(lapseScript, revocationKeys, until, number(int64(limit)))}
	for _, id := range ids { // also one whose record Redis has evicted
		r := found[id]
		r.ID = id
		commands = append(commands, s.change(purgeScript, recordKeys(r), id, until))
	}
	for _, result := range s.client.DoMulti(ctx, commands...) {
		n, err := result.AsInt64()
		if err != nil {
			return 0, err
		}
		removed += int(n)
	}
	return removed, nil
}
