// A Keeper and a Connection together on fake time. MODEL_SEED=n runs one history alone.
import assert from "node:assert/strict";
import { test } from "node:test";
import { chance, simulate } from "./support/simulation.js";

const SEEDS = process.env.MODEL_SEED ? [Number(process.env.MODEL_SEED)] : Array.from({ length: 60 }, (_, i) => i + 1);

const RESUME = { ticket: "T", position: "a.0", window: 120_000 };

/** Plays one random history, and returns how many calls went out in it. */
async function play(seed) {
  const random = chance(seed);
  const pick = (...choices) => choices[Math.floor(random() * choices.length)];
  const world = simulate(random);
  const { clock } = world;
  if (seed % 2) world.resume = RESUME;
  world.compact = seed % 3 > 0;
  const source = {
    async renew({ refreshToken }) {
      await clock.sleep(pick(1, 50, 3000));
      if (!refreshToken) throw new world.HubError("authentication_required");
      if (world.down) throw new Error("offline");
      return world.mint(refreshToken.split(" ")[0]);
    },
    logout: () => clock.sleep(20),
  };
  let stored;
  const storage = {
    async update(change) {
      await clock.sleep(2);
      stored = change(stored);
      return stored;
    },
  };
  const keeper = new world.Keeper({ source, storage: pick(storage, undefined) });
  const hub = new world.Connection({ url: "ws://hub", tokens: keeper });

  const unsettled = new Set();
  const track = (name, promise) => {
    const entry = { name, at: clock.now };
    unsettled.add(entry);
    promise.catch(() => {}).then(() => unsettled.delete(entry));
  };
  /** The user that a page would show. */
  const shown = () => keeper.token && JSON.parse(Buffer.from(keeper.token.split(".")[1], "base64url")).sub;
  let calls = 0;
  const call = () => {
    const method = pick("send", "tell", "request");
    track(method, hub[method]("@(x)", "n", { n: calls++, user: shown() }));
  };
  /** Calls at each turn of the microtask queue, where the steps of a change can be told apart. */
  const burst = async () => {
    for (let turn = 0; turn < 12; turn++) await call();
  };
  const signIn = () => track("signIn", keeper.signIn(world.mint(pick("ann", "bob", "cy"))));
  const eachSocket = (act) => () => [...world.sockets].forEach(act);
  const cut = async () => {
    await clock.pass(0); // a close is a task of its own, so it never comes between a call and its frame
    eachSocket((socket) => socket.cut(pick(1001, 1006, 4001, 4003)))();
  };
  const steps = [
    ...[call, call, call, burst, signIn, signIn],
    () => track("signOut", keeper.signOut()),
    () => track("forceRefresh", keeper.forceRefresh()),
    () => track("subscribe", hub[pick("subscribe", "unsubscribe")]("news", call)),
    () => track("connect", hub.connect()),
    () => random() < 0.3 && track("close", hub.close()),
    () => Object.assign(world, { down: random() < 0.3 }),
    () => Object.assign(clock, { offset: clock.offset + pick(-86_400_000, -30_000, 30_000, 3_600_000) }),
    cut,
    eachSocket((socket) => Object.assign(socket, { silent: true })),
  ];
  const stopCalling = keeper.on("change", call);
  signIn();
  track("connect", hub.connect());
  for (let i = 0; i < 80; i++) {
    const step = pick(...steps);
    if (step === cut) await cut();
    else step();
    if (random() < 0.7) await clock.pass(pick(0, 2, 7, 100, 1000, 12_000));
    for (const { name, at } of unsettled) assert.ok(clock.now - at < 120_000, `${name} has not settled`);
  }

  stopCalling();
  world.down = false;
  signIn();
  await clock.pass(100);
  track("connect", hub.connect());
  await clock.pass(120_000);
  assert.deepEqual([hub.status, [...unsettled]], ["connected", []]);

  call();
  track("close", hub.close());
  keeper.close();
  await clock.pass(3100); // the longest that the source takes
  assert.deepEqual([[...unsettled], clock.timers.size, world.sockets.size], [[], 0, 0], "something is left");
  const firstCopies = new Map();
  let last = -1;
  for (const { user, data, id, resentAfter } of world.sends) {
    assert.equal(user, data.user ?? user, `call ${data.n} went out as the wrong user`);
    if (resentAfter) {
      assert.deepEqual([user, data.n], firstCopies.get(id), `call ${data.n} is not the one that had its id`);
      continue;
    }
    assert.ok(data.n > last, `call ${data.n} is out of order`);
    last = data.n;
    firstCopies.set(id, [user, data.n]);
  }
  return world.sends.length;
}

test("no call goes out as the wrong user, every call settles, and no timer is left", async () => {
  let sent = 0;
  for (const seed of SEEDS) {
    sent += await play(seed).catch((cause) => Promise.reject(new Error(`seed ${seed}: ${cause.message}`, { cause })));
  }
  assert.ok(sent > SEEDS.length, "the histories send too little to show anything");
});

/** Connects without a Keeper. */
function start(random, options) {
  const world = simulate(random);
  const tokens = { getToken: async () => world.mint("ann").accessToken };
  world.hub = new world.Connection({ url: "ws://hub", tokens, ...options });
  world.hub.connect().catch(() => {});
  return world;
}

test("no 20 s have more than 15 attempts, whatever is drawn and however long links last", async () => {
  for (const random of [() => 0, () => 1 - Number.EPSILON, chance(1)]) {
    for (const lifetimes of [[20], [900], [10_100, 20, 20, 20, 20, 20, 20]]) {
      for (const isImpatient of [false, true]) {
        const { clock, attempts, hub } = Object.assign(start(random), {
          onConnect: (socket) => clock.setTimeout(() => socket.cut(), lifetimes[attempts.length % lifetimes.length]),
        });
        while (clock.now < 60_000) {
          if (isImpatient) hub.connect().catch(() => {});
          await clock.pass(200);
        }
        const most = Math.max(
          ...attempts.map((from) => attempts.filter((at) => at >= from && at <= from + 20_000).length),
        );
        assert.ok(most > 1 && most <= 15, `${most} attempts`);
      }
    }
  }
});

test("a connection that has lasted resets the backoff", async () => {
  const world = Object.assign(start(chance(1)), { down: true });
  await world.clock.pass(60_000);
  world.down = false;
  await world.clock.pass(41_000);
  for (const socket of world.sockets) socket.cut();
  await world.clock.pass(600);
  assert.equal(world.hub.status, "connected");
});

/** Returns the whole seconds that it takes to give up a link that falls silent. */
async function secondsToVerdict({ clock, hub, sockets }, meanwhile = () => {}) {
  await clock.pass(11_000);
  const [socket] = sockets;
  const began = clock.now;
  socket.silent = true;
  hub.send("@(x)", "n").catch(() => {});
  while (sockets.has(socket) && clock.now - began < 100_000) {
    meanwhile(socket, clock.now - began);
    await clock.pass(100);
  }
  return Math.round((clock.now - began) / 1000);
}

test("a browser's patience grows with each verdict and large message, has a bound, and fades", async () => {
  const world = start(chance(1));
  const waits = [];
  for (let i = 0; i < 6; i++) waits.push(await secondsToVerdict(world));
  assert.deepEqual([waits[0], waits[1], waits[5]], [5, 24, 64]);
  await world.clock.pass(600_000);
  assert.equal(await secondsToVerdict(world), 5);
  await world.clock.pass(600_000);
  for (const socket of world.sockets) socket.say("large", "x".repeat(320_000));
  assert.equal(await secondsToVerdict(world), 24);
  assert.equal(await secondsToVerdict(start(chance(1), { probeTimeout: 10_000 })), 12);
});

test("a backlog that drains keeps a link, and calls into the void do not", async () => {
  const draining = (socket, ms) => {
    if (ms < 50_000) socket.bufferedAmount = (socket.bufferedAmount || 2e6) - 2000;
  };
  const seconds = await secondsToVerdict(start(chance(1)), draining);
  assert.ok(seconds > 50 && seconds < 58, `${seconds} s`);
  const world = start(chance(1));
  assert.equal(await secondsToVerdict(world, () => world.hub.send("@(x)", "n").catch(() => {})), 5);
});
