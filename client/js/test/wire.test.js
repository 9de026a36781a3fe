// The compact wire without a hub: expansion, batching, and the order within a frame.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import { describe, test } from "node:test";
import { WebSocketServer } from "ws";
import { Connection } from "../dist/index.js";
import { Batch, byteLength, expand } from "../dist/wire.js";
import { eventually, listen } from "./support/rig.js";
import { chance, simulate } from "./support/simulation.js";

const ENDS = ["@(hub)", "@(bob)"];
const USUAL = { to: "@(bob)", pattern: "tell", correlationId: null, ttl: null, signature: null };

describe("expansion", () => {
  const head = { id: "m.1", type: "story", from: "@(ann)", timestamp: 7 };
  const publication = ["news", "story", "ann", "m.1", 7, { a: 1 }];
  const published = { via: "@(hub)", publication: true, topic: "news" };
  const forwarded = { via: "@(hub)", forwarded: true, originalMessageId: "m.1" };

  test("of a publication", () => {
    const plain = { ...USUAL, ...head, payload: { a: 1 }, metadata: published };
    assert.deepEqual(expand(publication, ENDS), plain);
    const more = { correlationId: "c", ttl: 5, to: "@(bob/job)" };
    const extras = ["n.5", { ...more, metadata: { k: 1, topic: "false" } }];
    for (const each of [extras, extras.toReversed()]) {
      const metadata = { k: 1, ...published };
      assert.deepEqual(expand([...publication, ...each], ENDS), { ...plain, ...more, position: "n.5", metadata });
    }
  });

  test("of a send, mail, a broadcast, and a message that names its way", () => {
    for (const [given, added] of [
      [{}, { metadata: forwarded }],
      [{ timestamp: 0, payload: false, pattern: "ask" }, { metadata: forwarded }],
      [{ receipt: "r", repeat: true, position: "p", metadata: { k: 1 } }, { metadata: { k: 1, ...forwarded } }],
      [{ metadata: { via: "@(other)" } }, {}],
    ]) {
      assert.deepEqual(expand({ ...head, ...given }, ENDS), { ...USUAL, ...head, payload: null, ...given, ...added });
    }
    const metadata = { via: "@(hub)", broadcast: true };
    assert.deepEqual(expand({ ...head, broadcast: true }, ENDS), { ...USUAL, ...head, payload: null, metadata });
  });

  test("of what the hub says", () => {
    const answer = { id: "h", type: "hub:delivery_ack", correlationId: "q", timestamp: 7, payload: {} };
    assert.deepEqual(expand(answer, ENDS), { ...USUAL, from: "@(hub)", metadata: {}, ...answer });
    assert.notEqual(expand(answer, ENDS).metadata, expand(answer, ENDS).metadata);
    assert.deepEqual(expand({ type: "pong" }, ENDS), { type: "pong" });
  });

  test("keeps __proto__ as a key", () => {
    const metadata = JSON.parse('{"__proto__":{"admin":true,"via":"x"}}');
    assert.deepEqual(expand([...publication, { metadata }], ENDS).metadata, { ...metadata, ...published });
    assert.deepEqual(expand({ ...head, metadata }, ENDS).metadata, { ...metadata, ...forwarded });
  });
});

describe("batching", () => {
  async function framesOf(requests, maxMessageSize = 1 << 20) {
    const frames = [];
    const batch = new Batch((frame, size) => {
      assert.equal(size, Buffer.byteLength(frame));
      frames.push(frame);
    });
    for (const text of requests.map((each) => JSON.stringify(each))) batch.add(text, byteLength(text), maxMessageSize);
    await null;
    return frames;
  }

  test("joins a turn's requests, and leaves a lone one bare", async () => {
    assert.deepEqual(await framesOf([{ a: 1 }, { b: 2 }]), ['[{"a":1},{"b":2}]']);
    assert.deepEqual(await framesOf([{ a: 1 }]), ['{"a":1}']);
  });

  test("stops at 1000 requests", async () => {
    const counts = (await framesOf(Array(2002).fill({}))).map((frame) => JSON.parse(frame).length);
    assert.deepEqual(counts, [1000, 1000, 2]);
  });

  test("fills a frame to the byte, and no further", async () => {
    for (const text of ["a\x7f", "é", "€", "😀", "\ud800"]) {
      const size = Buffer.byteLength(JSON.stringify([{ text }, { text }]));
      assert.equal((await framesOf([{ text }, { text }], size)).length, 1, text);
      assert.equal((await framesOf([{ text }, { text }], size - 1)).length, 2, text);
    }
  });

  test("writes what is over 64 KiB bare, and in its place", async () => {
    const large = { text: "€".repeat(22_000) };
    const frames = await framesOf([{}, {}, large, {}, {}]);
    assert.deepEqual(frames, ["[{},{}]", JSON.stringify(large), "[{},{}]"]);
  });

  async function simulated(options, hubAgrees = true) {
    const world = Object.assign(simulate(chance(1)), { compact: hubAgrees });
    const tokens = { login: "a", getToken: async () => world.mint("a").accessToken };
    const hub = new world.Connection({ url: "ws://hub", tokens, ...options });
    hub.connect();
    await world.clock.pass(100);
    const [socket] = world.sockets;
    socket.frames.length = 0;
    return { world, tokens, hub, socket };
  }

  for (const [name, options, hubAgrees, frames] of [
    ["by default", {}, true, 1],
    ["not with compact: false", { compact: false }, true, 2],
    ["not if the hub does not agree", {}, false, 2],
  ]) {
    test(`is done ${name}`, async () => {
      const { world, hub, socket } = await simulated(options, hubAgrees);
      const calls = [hub.send("@(b)", "n", 1), hub.tell("@(b)", "n", 2, { ttl: null, metadata: { a: undefined } })];
      await world.clock.pass(100);
      await Promise.all(calls);
      assert.equal(socket.frames.length, frames);
      assert.deepEqual(Object.keys(socket.frames.flat()[1]), ["timestamp", "id", "type", "payload"]);
    });
  }

  test("loses nothing when the socket is given up in the same turn", async () => {
    const { world, tokens, hub, socket } = await simulated();
    hub.tell("@(b)", "n", 1);
    tokens.login = "another";
    hub.discover().catch(() => {});
    assert.deepEqual([socket.readyState, world.sends.length], [3, 1]);
  });
});

describe("within a frame", () => {
  const story = (n) => ["news", "story", "ann", `m.${n}`, 7, n, `p.${n}`];

  /** A hub that answers the first subscription with one frame, which goes on with `rest`, and then calls `after`. */
  async function start(t, rest, after) {
    const subscriptions = [];
    const server = createServer();
    new WebSocketServer({ server }).on("connection", (socket) =>
      socket.on("message", (data) => {
        for (const { id, type, metadata } of [JSON.parse(data)].flat()) {
          const resume = { ticket: "T", position: "p.0", window: 60_000 };
          const answer = { type: "hub:ack", correlationId: id, timestamp: 7, payload: {} };
          if (type === "hub:connect") {
            const payload = { wire: "compact", resume, maxMessageSize: 1 << 20, refreshIn: 1e6, expiresIn: 1e6 };
            socket.send(JSON.stringify({ ...answer, type: "hub:connected", from: ENDS[0], to: ENDS[1], payload }));
          } else if (type === "hub:subscribe" && subscriptions.push(metadata?.resume?.position) === 1) {
            socket.send(JSON.stringify([{ ...answer, payload: { topic: "news", resume } }, ...rest]));
            after?.(socket);
          } else socket.send(JSON.stringify([answer]));
        }
      }),
    );
    const tokens = { getToken: async () => "token" };
    const hub = new Connection({ url: `ws://${await listen(t, server)}`, tokens, minBackoff: 1 });
    t.after(() => hub.close());
    await hub.connect();
    return { hub, subscriptions, log: [] };
  }

  test("what awaits one message runs before the next, and a close comes last", async (t) => {
    const { hub, log } = await start(t, [story(1), story(2)], (socket) => {
      socket.send(JSON.stringify([story(3)]));
      socket.close();
    });
    hub.on("disconnected", () => log.push("disconnected"));
    await hub.subscribe("news", async ({ payload }) => {
      log.push(payload);
      for (let i = 0; i < 50; i++) await null;
      log.push(-payload);
    });
    log.push("subscribed");
    await eventually("the link ends", () => log.includes("disconnected"));
    assert.deepEqual(log, ["subscribed", 1, -1, 2, -2, 3, -3, "disconnected"]);
  });

  test("a handler that throws holds nothing up, and one that leaves gets no more", async (t) => {
    const errors = t.mock.method(console, "error", () => {});
    const { hub, log } = await start(t, [1, 2, 3].map(story));
    await hub.subscribe("news", async ({ payload }) => {
      if (log.push(payload) === 1) throw new Error("failed");
      await null;
      await hub.unsubscribe("news");
    });
    await hub.discover();
    assert.deepEqual([log, errors.mock.callCount()], [[1, 2], 1]);
  });

  test("a handler may close", async (t) => {
    const { hub, log } = await start(t, [1, 2].map(story));
    hub.on("closed", () => log.push("closed"));
    await new Promise((resolve) => {
      hub.subscribe("news", ({ payload }) => log.push(payload) === 1 && resolve(hub.close()));
    });
    // As in frames of their own, messages that come before the hub's goodbye are handed over.
    assert.deepEqual(log, [1, "closed", 2]);
  });

  for (const [name, ending] of [
    ["the hub's goodbye", { type: "hub:disconnect", timestamp: 7, payload: {} }],
    ["what cannot be read", null],
  ]) {
    test(`the position stays before ${name}`, async (t) => {
      const { hub, subscriptions, log } = await start(t, [story(1), ending, story(2)]);
      await hub.subscribe("news", ({ payload }) => log.push(payload));
      await eventually("it resumes", () => subscriptions.length === 2);
      assert.deepEqual([log, subscriptions[1]], [[1], "p.1"]);
    });
  }
});
