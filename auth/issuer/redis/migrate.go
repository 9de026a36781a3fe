package redis

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/redis/rueidis"
)

// migrations[n] takes a store from format n+1 to n+2. A released one never changes.
//
// Each is the body of a Lua function that converts one batch, small enough not to
// hold up Redis. It is given cursor, at first the empty string, and returns the
// next one, or nothing after the last batch. Redis does not undo a script that
// fails, so a batch that can fail must be safe to run again.
//
// The first batch raises the format, which shuts out older nodes, and the cursor
// in keyMigration shuts out the others until the last batch removes it. A batch
// and its cursor are written by one script. So there is no lock: nodes that start
// together share the batches, and after one dies the next goes on where it was.
var migrations []string

// migrationTimeout bounds one start. What was converted by then is kept.
const migrationTimeout = 10 * time.Minute

// progress is how far the stored data has come.
type progress struct {
	format     int64 // 0 in an empty store, until SaveKeys sets it
	unfinished bool  // the migration to format has batches left
}

func (s *Store) format() int64 { return int64(len(*s.migrations)) + 1 }

var formatKeys = []string{keyFormat, keyMigration}

const progressScript = primaryScript + `return {redis.call('GET', KEYS[1]) or '', tostring(redis.call('EXISTS', KEYS[2]))}`

// readProgress fails for a format that this version does not know.
func (s *Store) readProgress(ctx context.Context) (progress, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	fields, err := s.client.Do(ctx, s.script(progressScript, formatKeys)).AsStrSlice()
	if err != nil || fields[0] == "" && fields[1] == "0" {
		return progress{}, err
	}
	found := integer(fields[0])
	unfinished := fields[1] == "1"
	switch {
	case number(found) != fields[0] || found < 1 || unfinished && found < 2:
		return progress{}, fmt.Errorf("the store's format is damaged, and it was left as it is: see %s and %s", keyFormat, keyMigration)
	case found > s.format():
		return progress{}, fmt.Errorf("the store has format %d, and this version of Signal Hub knows only up to format %d", found, s.format())
	}
	return progress{format: found, unfinished: unfinished}, nil
}

// batchScript does nothing if another node has finished the migration meanwhile.
const batchScript = `
local function batch(cursor)
%s
end
local target, format = tonumber(ARGV[1]), tonumber(redis.call('GET', KEYS[1]))
local cursor = redis.call('GET', KEYS[2])
if format == target - 1 and not cursor then
	cursor = ''
	redis.call('MSET', KEYS[1], ARGV[1], KEYS[2], cursor)
end
if not cursor or redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
cursor = batch(cursor)
if cursor then redis.call('SET', KEYS[2], cursor) else redis.call('DEL', KEYS[2]) end
return 1`

func (s *Store) runBatch(ctx context.Context, target int64) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	script := fmt.Sprintf(batchScript, (*s.migrations)[target-2])
	return s.client.Do(ctx, s.script(script, formatKeys, number(target))).Error()
}

// pending returns the format that the next batch leads to, or 0 if there is none to run.
func (s *Store) pending(p progress) int64 {
	switch {
	case p.unfinished:
		return p.format
	case p.format == 0 || p.format == s.format():
		return 0
	}
	return p.format + 1
}

// migrate returns when the store is empty or wholly in this version's format.
func (s *Store) migrate(ctx context.Context) error {
	for {
		p, err := s.readProgress(ctx)
		if err != nil {
			return err
		}
		target := s.pending(p)
		if target == 0 {
			return nil
		}
		if err := s.runBatch(ctx, target); err != nil {
			return fmt.Errorf("migrate to format %d: %w", target, err)
		}
	}
}

// guardScript goes before a script, and takes the first two keys and the first argument away from it.
const guardScript = `
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] or redis.call('EXISTS', KEYS[2]) == 1 then
	return redis.error_reply('ERR the store is not in format ' .. ARGV[1] .. ', which this node writes')
end
local function after(list, count)
	local rest = {}
	for i = count + 1, #list do rest[i - count] = list[i] end
	return rest
end
local KEYS, ARGV = after(KEYS, 2), after(ARGV, 1)
`

// change is a script that writes. It fails in a store of another format, so that a
// node that has yet to notice a migration cannot put old records behind its cursor.
func (s *Store) change(text string, keys []string, args ...string) rueidis.Completed {
	return s.guarded(guardScript+text, keys, args)
}

// changeEvenIfFull is change for a script that may write past maxmemory.
func (s *Store) changeEvenIfFull(text string, keys []string, args ...string) rueidis.Completed {
	return s.guarded(allowOOM+guardScript+text, keys, args)
}

func (s *Store) guarded(text string, keys, args []string) rueidis.Completed {
	return s.script(text, slices.Concat(formatKeys, keys), slices.Concat([]string{number(s.format())}, args)...)
}
