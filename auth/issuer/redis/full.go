package redis

import (
	"context"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/auth/issuer"
)

// A full Redis takes no new login. The other writes may pass maxmemory, each
// within a bound: there is one keyring, a login ends once, a save replaces a record
// with one of about its size, and other revocations draw on an overdraft.
const (
	allowOOM = "#!lua flags=allow-oom\n"
	// maxGrowth is room for what a rotation adds to a record, in bytes.
	maxGrowth = 512
	// maxOverdraft is in bytes. The count starts again when the first revocation in it lapses.
	maxOverdraft = 16 << 20
)

const resaveScript = `
local size = redis.call('HSTRLEN', KEYS[1], 'data')
if size > 0 and #ARGV[4] > size + tonumber(ARGV[7]) then
	return redis.error_reply('OOM Redis is at its maxmemory, and the login would grow')
end` + saveScript

func (s *Store) resaveWhenFull(ctx context.Context, r issuer.Record) error {
	args := append(recordArgs(r), number(maxGrowth))
	return s.write(ctx, s.changeEvenIfFull(resaveScript, recordKeys(r), args...))
}

// overdraftScript passes over a login that has ended, whose revocation was stored
// then, so that repeated logouts cannot use the overdraft up. It writes all the
// same, to give WAIT something to cover. An entry is in two sets, and costs about
// 128 bytes besides its text in each.
const overdraftScript = revokeFunction + `
local needed, cost = {}, 0
for i = 2, #ARGV, 2 do
	if redis.call('HGET', KEYS[1 + i / 2], 'version') ~= '-1' then
		needed[#needed + 1] = i
		cost = cost + 2 * (#ARGV[i + 1] + 128)
	end
end
if (redis.call('GET', KEYS[1]) or 0) + cost > tonumber(ARGV[1]) then
	return redis.error_reply('OOM Redis is at its maxmemory, and the reserve for revocations is used up')
end
redis.call('INCRBY', KEYS[1], cost)
redis.call('PEXPIREAT', KEYS[1], ARGV[2], 'NX')
for _, i in ipairs(needed) do revoke(ARGV[i], ARGV[i + 1]) end
return 1`

func (s *Store) revokeWhenFull(ctx context.Context, revocations []auth.Revocation) error {
	keys := []string{keyOverdraft}
	args := []string{number(maxOverdraft)}
	for _, r := range revocations {
		family := keyFamily // no login has this key
		if r.Scope == auth.ByFamily {
			family += r.Value
		}
		keys = append(keys, family)
		args = append(args, revocationArgs(r)...)
	}
	return s.write(ctx, s.changeEvenIfFull(overdraftScript, append(keys, revocationKeys...), args...))
}
