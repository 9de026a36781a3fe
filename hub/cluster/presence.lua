-- The board of package presence, and the operations of webhooks. They are part of stored.lua's
-- script, so that a change and its event are one step. presence.go has the arguments.
-- A member's key is its room and address, and a seat's that and its id, with zero bytes between.
do
local BOARD = KEYS[12]   -- hash: the fields below, and the leader with its end
local MEMBERS = KEYS[13] -- hash of a member to {seats, since, about, data}
local ORDER = KEYS[14]   -- sorted set, by text, of the members of all rooms but the nameless one
local LOG = KEYS[15]     -- list of the latest changes: a member, its since and its data
local SEATS = KEYS[16]   -- hash of a seat to {node, session, attempt}; the node is '' while it lingers
local HELD = KEYS[17]    -- sorted set, by text, of each seat behind its node and a zero byte
local DUE = KEYS[18]     -- sorted set of the seats that linger, by their end
local NODES = KEYS[19]   -- sorted set of nodes, by the end of their lease
local ENTER, RESTORE, DROP, LEAVE, ROOM_FULL, BOARD_FULL = 0, 2, 3, 4, 1, 2
local MOVE = '>BI4I6I4c0I4c0I4c0I4c0I4c0'
local top, seats, events, dropped, posted, queue

local function addEvent(letter)
	local account = string.sub(redis.sha1hex(string.match(letter, '^%Z*%z%Z*%z(%Z*)')), 1, 16)
	if queue[COUNT] >= WEBHOOK_EVENTS or queue[BYTES] >= mailRoom / 4 * 3 or accountOf(account) >= WEBHOOK_SHARE then
		dropped = dropped + 1
		return
	end
	begins, mustLast, queue[ADDRESS], accounts[account] = true, 1, WEBHOOKS, accounts[account] + #letter + ENTRY_OVERHEAD
	insert(queue, letter, WEBHOOK_AGE, account)
end

function operations.report(t, _, letters)
	queue, dropped = t, 0
	local at, letter = 1, nil
	while at <= #letters do
		letter, at = struct.unpack('>I4c0', letters, at)
		addEvent(letter)
	end
	return {dropped}
end

function operations.lead(_, n, node)
	local leader, ends = unpack(redis.call('HMGET', BOARD, 'leader', 'leaderEnds'))
	if leader and leader ~= node and tonumber(ends) > now then return {0} end
	redis.call('HSET', BOARD, 'leader', node, 'leaderEnds', now + n[1])
	return {1}
end

local function isOnline(key) return string.byte(key) == 0 end

local function memberOf(seat) return (string.match(seat, '^%Z*%z%Z*')) end

local function record(member, since, data)
	if isOnline(member) then return end
	top = top + 1
	redis.call('RPUSH', LOG, struct.pack('>I4c0I6', #member, member, since) .. data)
end

local function announce(member, hasCome, about, data)
	local room, address = string.match(member, '^(%Z*)%z(%Z*)')
	local kind = hasCome and 'actor.online' or 'actor.offline'
	if room ~= '' then kind, about = hasCome and 'presence.entered' or 'presence.left', string.sub(about, 1, -2) .. ',"data":' .. data .. '}' end
	local letter = kind .. '\0\0' .. address .. '\0' .. about
	events[#events + 1], events[#events + 2] = room, letter
	if string.find(posted, kind, 1, true) then addEvent(letter) end
end

local function read(hash, key)
	local packed = redis.call('HGET', hash, key)
	if packed then return cmsgpack.unpack(packed) end
end

local function release(seat, node)
	redis.call('ZREM', HELD, node .. '\0' .. seat)
	if node == '' then redis.call('ZREM', DUE, seat) end
end

local function hold(seat, node, session, attempt)
	redis.call('HSET', SEATS, seat, cmsgpack.pack(node, session, attempt))
	redis.call('ZADD', HELD, 0, node .. '\0' .. seat)
end

local function linger(seat, ends)
	local node, session, attempt = read(SEATS, seat)
	release(seat, node)
	hold(seat, '', session, attempt)
	redis.call('ZADD', DUE, ends, seat)
end

local function vacate(seat)
	local member = memberOf(seat)
	local count, since, about, data = read(MEMBERS, member)
	release(seat, (read(SEATS, seat)))
	redis.call('HDEL', SEATS, seat)
	if not isOnline(seat) then seats = seats - 1 end
	if count > 1 then return redis.call('HSET', MEMBERS, member, cmsgpack.pack(count - 1, since, about, data)) end
	redis.call('HDEL', MEMBERS, member)
	redis.call('ZREM', ORDER, member)
	record(member, 0, '')
	announce(member, false, about, data)
end

local function within(set, prefix, limit)
	return redis.call('ZRANGE', set, '[' .. prefix, '(' .. prefix .. '\255', 'BYLEX', 'LIMIT', 0, limit)
end

local function enter(kind, seat, holder, newAbout, newData)
	local member = memberOf(seat)
	local count, since, about, data = read(MEMBERS, member)
	if not holder and not isOnline(seat) then
		local room = string.match(seat, '^%Z*%z')
		if kind ~= RESTORE and not count and redis.call('ZLEXCOUNT', ORDER, '[' .. room, '(' .. room .. '\255') >= MAX_MEMBERS then return ROOM_FULL end
		if kind ~= RESTORE and seats >= MAX_SEATS then return BOARD_FULL end
		seats = seats + 1
	end
	if not count then
		count, since, about, data = 0, now, newAbout, newData
		if not isOnline(seat) then redis.call('ZADD', ORDER, 0, member) end
		record(member, since, data)
		announce(member, true, about, data)
	elseif kind == ENTER and data ~= newData then
		data, mustLast = newData, 1
		record(member, since, data)
	end
	redis.call('HSET', MEMBERS, member, cmsgpack.pack(holder and count or count + 1, since, about, data))
	if holder then
		release(seat, holder)
	elseif count > 0 then
		local earlier = within(HELD, '\0' .. member .. '\0a', 1)[1]
		if earlier then vacate(string.sub(earlier, 2)) end
	end
	return 0
end

-- expire returns the ms until it has more to do. After a time in which no node could beat,
-- and so no client could come back, the nodes and then the clients get their time anew.
local function expire(revived, lingerTime)
	local budget, wait = MAX_PAGE, BEAT
	local lapsed = now >= revived + 3 * BEAT and redis.call('ZRANGE', NODES, '-inf', now, 'BYSCORE', 'LIMIT', 0, 16, 'WITHSCORES') or {}
	for i = 1, #lapsed, 2 do
		local held = within(HELD, lapsed[i] .. '\0', budget)
		for _, entry in ipairs(held) do
			local seat = string.sub(entry, #lapsed[i] + 2)
			linger(seat, tonumber(lapsed[i + 1]) + lingerTime + (isOnline(seat) and 1 or 0)) -- offline comes last
		end
		budget = budget - #held
		if budget == 0 then return 1 end
		redis.call('ZREM', NODES, lapsed[i])
	end
	if now < revived + lingerTime then return math.min(wait, revived + lingerTime - now) end
	local due = redis.call('ZRANGE', DUE, '-inf', now, 'BYSCORE', 'LIMIT', 0, budget)
	for _, seat in ipairs(due) do vacate(seat) end
	local ends = redis.call('ZRANGE', DUE, 0, 0, 'WITHSCORES')[2]
	return ends and math.max(1, math.min(wait, tonumber(ends) - now)) or wait
end

-- The answer is whether the node is lost, the wait, the seats, the dropped events, the verdicts, and the events.
function operations.seats(t, n, moves, texts)
	local isKnown, lingerTime = n[1] > 0, n[2]
	local node
	node, posted = string.match(texts, '^(%S+) (.*)')
	if isKnown and tonumber(redis.call('ZSCORE', NODES, node) or 0) <= now then return {1} end
	if #moves == 0 and redis.call('EXISTS', NODES, DUE) == 0 then return {0, BEAT} end
	local board = redis.call('HMGET', BOARD, 'top', 'seats', 'beat', 'revived')
	top, seats, events, dropped, queue = tonumber(board[1] or micros), tonumber(board[2] or 0), {}, 0, t
	local before, revived = top, tonumber(board[4] or 0)
	if now - tonumber(board[3] or now) > 3 * BEAT and redis.call('EXISTS', SEATS) > 0 then revived = now end
	if isKnown or #moves > 0 then redis.call('ZADD', NODES, now + LEASE, node) end

	local answer, at = {0, 0, 0, 0}, 1
	while at <= #moves do
		local kind, attempt, time, member, id, session, about, data
		kind, attempt, time, member, id, session, about, data, at = struct.unpack(MOVE, moves, at)
		local seat, verdict = member .. '\0' .. id, 0
		local holder, heldBy, heldSince = read(SEATS, seat)
		if holder and heldSince > attempt then -- a later socket of the client has it
		elseif kind < DROP then
			verdict = enter(kind, seat, holder, about, data)
			if verdict == 0 then hold(seat, node, session, attempt) end
		elseif holder and kind == LEAVE then
			vacate(seat)
		elseif holder and heldBy == session then
			linger(seat, now + time)
		end
		answer[#answer + 1] = verdict
	end
	answer[2] = expire(revived, lingerTime)
	answer[3], answer[4] = seats, dropped
	redis.call('HSET', BOARD, 'top', top, 'seats', seats, 'beat', now, 'revived', revived)
	if top > before then
		redis.call('LTRIM', LOG, -MAX_LOG, -1)
		redis.call('PEXPIRE', LOG, 60000)
	end
	for _, item in ipairs(events) do answer[#answer + 1] = item end
	return answer
end
end
