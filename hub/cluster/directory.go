package cluster

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/protocol"
)

// The directory's keys share a hash tag, so that a script can use them together.
const (
	keyAddresses = "{signalhub}:1:addresses"  // sorted set, by address
	keyListings  = "{signalhub}:1:listings"   // hash of address to "link session stamp JSON"
	keyLeases    = "{signalhub}:1:leases"     // sorted set of links, by the end of their lease
	keyDisplaced = "{signalhub}:1:displaced"  // sorted set of "link session", until that link has looked
	keyListedBy  = "{signalhub}:1:listed-by:" // and a link: set of addresses

	// lease is how long a dead node's registrations stay.
	lease    = 15 * time.Second
	scanSize = 500
)

// registration is one of this node's, kept so that it can be put back.
type registration struct {
	sessionID string
	actor     string // JSON
	stamp     string // Redis's time of the first put, in µs; under Cluster.mu
}

var lenient = json.JoinOptions(jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true), jsontext.PreserveRawStrings(true))

// putScript returns the stamp, and the link and session that lose the address,
// if any. One that is being put back loses to a registration made since.
const putScript = `
local address, link, session, stamp = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
if not redis.call('ZSCORE', KEYS[3], link) then return redis.error_reply('ERR the lease of this node has ended') end
local heldLink, heldSession, heldStamp = string.match(redis.call('HGET', KEYS[2], address) or '', '^(%S+) (%S+) (%d+)')
if heldSession == session then heldLink = nil end
if stamp == '' then
	local time = redis.call('TIME')
	stamp = time[1] .. string.format('%06d', time[2])
elseif heldLink and tonumber(heldStamp) > tonumber(stamp) then
	return {stamp, link, session}
end
redis.call('ZADD', KEYS[1], 0, address)
redis.call('HSET', KEYS[2], address, link .. ' ' .. session .. ' ' .. stamp .. ' ' .. ARGV[5])
redis.call('SADD', KEYS[4], address)
if not heldLink then return {stamp} end
redis.call('ZADD', KEYS[5], 0, heldLink .. ' ' .. heldSession)
return {stamp, heldLink, heldSession}`

// removeFunction takes out an address if its listing starts with owner.
const removeFunction = `
local function remove(address, owner)
	if string.sub(redis.call('HGET', KEYS[2], address) or '', 1, #owner) == owner then
		redis.call('ZREM', KEYS[1], address)
		redis.call('HDEL', KEYS[2], address)
	end
end
`

// The address stays in the link's set while another of its sessions has it.
const unregisterScript = removeFunction + `
remove(ARGV[1], ARGV[2] .. ' ' .. ARGV[3] .. ' ')
if string.match(redis.call('HGET', KEYS[2], ARGV[1]) or '', '^%S+') ~= ARGV[2] then redis.call('SREM', KEYS[4], ARGV[1]) end`

// retireScript takes out some of a link's addresses and returns how many are
// left. If the caller dies meanwhile, another node goes on.
const retireScript = removeFunction + `
for _, address in ipairs(redis.call('SPOP', KEYS[4], ARGV[2])) do remove(address, ARGV[1] .. ' ') end
redis.call('ZREMRANGEBYLEX', KEYS[5], '[' .. ARGV[1] .. ' ', '(' .. ARGV[1] .. '!')
local left = redis.call('SCARD', KEYS[4])
if left == 0 then redis.call('ZREM', KEYS[3], ARGV[1]) else redis.call('ZADD', KEYS[3], 0, ARGV[1]) end
return left`

// leaseScript returns whether the link's lease had not ended, a link whose lease
// has, and some of the link's sessions that have been displaced.
const leaseScript = `
local now = redis.call('TIME')[1]
local held = tonumber(redis.call('ZSCORE', KEYS[1], ARGV[1]) or 0) > 0
redis.call('ZADD', KEYS[1], now + ARGV[2], ARGV[1])
local answer = {held and 'held' or 'new', redis.call('ZRANGE', KEYS[1], '-inf', now, 'BYSCORE', 'LIMIT', 0, 1)[1] or ''}
for _, loser in ipairs(redis.call('ZRANGE', KEYS[2], '[' .. ARGV[1] .. ' ', '(' .. ARGV[1] .. '!', 'BYLEX', 'LIMIT', 0, 10000)) do
	redis.call('ZREM', KEYS[2], loser)
	table.insert(answer, string.sub(loser, #ARGV[1] + 2))
end
return answer`

func (l *link) script(text, linkID string, args ...string) rueidis.Completed {
	return l.client.B().Eval().Script(text).Numkeys(5).Key(keyAddresses, keyListings, keyLeases, keyListedBy+linkID, keyDisplaced).Arg(args...).Build()
}

// Register implements hub.Cluster.
func (c *Cluster) Register(sessionID string, actor protocol.Actor) error {
	data, err := json.Marshal(actor, lenient)
	if err != nil {
		return err
	}
	l, err := c.readyLink()
	if err != nil {
		return err
	}
	outcome := make(chan error, 1)
	l.put(actor.Address, &registration{sessionID: sessionID, actor: string(data)}, "", func(err error) { outcome <- err })
	if <-outcome != nil {
		return errUnavailable
	}
	return nil
}

// put calls done when the address is listed and word to its last holder is on its way.
func (l *link) put(address protocol.Address, r *registration, stamp string, done func(error)) {
	listed := func(result rueidis.RedisResult) {
		answer, err := result.AsStrSlice()
		if err != nil {
			done(err)
			return
		}
		if stamp == "" {
			l.mu.Lock()
			r.stamp, l.registrations[address] = answer[0], r
			l.mu.Unlock()
		}
		if len(answer) == 3 { // a loser who is not reached finds out with its next lease
			l.forward(kindDisplace, inbox(answer[1]), []byte(answer[2]), 0, func(int, int, error) {})
		}
		done(nil)
	}
	if !l.enqueue(command{l.script(putScript, l.id, string(address), l.id, r.sessionID, stamp, r.actor), len(r.actor), listed}) {
		done(errUnavailable)
	}
}

// Unregister implements hub.Cluster. If the link is down, what it listed goes with it.
func (c *Cluster) Unregister(sessionID string, address protocol.Address) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r := c.registrations[address]; r != nil && r.sessionID == sessionID {
		delete(c.registrations, address)
	}
	if l := c.link; l != nil {
		l.enqueue(command{Completed: l.script(unregisterScript, l.id, string(address), l.id, sessionID)})
	}
}

func (l *link) restoreRegistrations() error {
	l.mu.Lock()
	addresses := slices.Collect(maps.Keys(l.registrations))
	l.mu.Unlock()
	for batch := range slices.Chunk(addresses, scanSize) {
		var puts sync.WaitGroup
		l.mu.Lock() // an Unregister comes either before the look or after the put
		for _, address := range batch {
			if r := l.registrations[address]; r != nil {
				puts.Add(1)
				l.put(address, r, r.stamp, func(error) { puts.Done() })
			}
		}
		l.mu.Unlock()
		puts.Wait()
		if _, _, err := l.renewLease(); err != nil {
			return err
		}
	}
	return context.Cause(l.ctx)
}

func (l *link) renewLease() (held bool, dead string, err error) {
	seconds := strconv.Itoa(int(lease.Seconds()))
	answer, err := l.do(l.client.B().Eval().Script(leaseScript).Numkeys(2).Key(keyLeases, keyDisplaced).Arg(l.id, seconds).Build()).AsStrSlice()
	if err != nil {
		return false, "", err
	}
	for _, sessionID := range answer[2:] {
		l.node.Displace(sessionID)
	}
	return answer[0] == "held", answer[1], nil
}

// keepLease also clears up after dead nodes.
func (l *link) keepLease() error {
	for {
		held, dead, err := l.renewLease()
		if err == nil && !held {
			return errors.New("the lease of this node has ended, or Redis has lost its data")
		}
		if err != nil || dead == "" {
			return err
		}
		if _, err := l.retireSome(dead); err != nil {
			return err
		}
	}
}

func (l *link) retireSome(linkID string) (left int64, err error) {
	return l.do(l.script(retireScript, linkID, linkID, strconv.Itoa(scanSize))).AsInt64()
}

func (l *link) retire(linkID string) error {
	for {
		if left, err := l.retireSome(linkID); err != nil || left == 0 {
			return err
		}
	}
}
