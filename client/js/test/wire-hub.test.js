// The compact wire against the real hub.
import assert from "node:assert/strict";
import { test } from "node:test";
import { serveApp } from "./support/app.js";
import { launch, needsChromium } from "./support/chromium.js";
import { relayed } from "./support/relay.js";
import { eventually, signedIn, startHub } from "./support/rig.js";

const capabilities = ["send", "subscribe", "publish", "broadcast", "history", "register:bob/*"];
const metadata = JSON.parse('{"k":"é😀","nested":{"a":[1,null]},"__proto__":{"admin":true}}');
const OPTIONS = [{}, { metadata, ttl: 60_000, correlationId: "c.1" }];
const LARGE = "€".repeat(40_000);
const isArray = (frame) => frame.startsWith("[");

async function join(t, hub, name, options) {
  return relayed(t, hub, name, { credentials: await hub.login(name, { capabilities }), ...options });
}

test("two sockets of an actor, one on each wire, get the same messages", async (t) => {
  const hub = await startHub(t, "--history=chat", "--message-rate=0");
  const bobs = [await join(t, hub, "bob"), await join(t, hub, "bob", { compact: false })];
  for (const bob of bobs) {
    bob.keep = (message) => bob.seen.message.push(message);
    for (const topic of ["news", "chat"]) await bob.subscribe(topic, bob.keep);
  }
  const same = async (count) => {
    for (const bob of bobs) await bob.until("message", count);
    const [compact, envelope] = bobs.map(({ seen }) => seen.message.splice(0));
    assert.deepEqual(compact, envelope);
    assert.equal(compact.length, count);
    return compact;
  };

  for (const compact of [true, false]) {
    const ann = await join(t, hub, "ann", { compact });
    for (const call of [
      (...rest) => ann.send("@(bob)", ...rest),
      (...rest) => ann.tell("@(bob)", ...rest),
      (...rest) => ann.publish("news", ...rest),
      (...rest) => ann.publish("chat", ...rest),
      (...rest) => ann.broadcast(...rest),
    ]) {
      await Promise.all([undefined, 0, { a: [1] }, LARGE].flatMap((data) => OPTIONS.map((o) => call("n", data, o))));
      const messages = await same(8);
      assert.ok(messages.some((message) => Object.hasOwn(message.metadata, "__proto__")));
    }

    // Both get a request. A reply resolves one's call, and reaches the other as a message.
    const asking = ann.request("@(bob)", "question", 1);
    await bobs[0].reply((await same(1))[0], "answer", 2);
    assert.equal((await asking).payload, 2);
    ann.on("message", (message) => ann.reply(message, "answer", 3));
    for (const [asker, other] of [bobs, bobs.toReversed()]) {
      asker.keep(await asker.request("@(ann)", "question"));
      await other.until("message", 1);
      await same(1);
    }
    assert.equal(ann.relay.frames.up.some(isArray), compact);
    await ann.close();
  }

  assert.deepEqual(...(await Promise.all(bobs.map((bob) => bob.history("chat")))));
  for (const bob of bobs) await bob.subscribe("chat", (message) => bob.keep(message), { last: 16 });
  await same(16);

  assert.deepEqual(...bobs.map(({ seen }) => Object.keys(seen.connected[0])));
  assert.deepEqual(
    bobs.map(({ relay }) => relay.frames.down.some(isArray)),
    [true, false],
  );
});

test("a registered address gets the same on each wire", async (t) => {
  const hub = await startHub(t);
  const ann = await join(t, hub, "ann");
  const got = [];
  // An address has one holder, so they take turns, and what differs between two calls is left out.
  const general = ({ id, timestamp, position, metadata, ...rest }) => ({
    ...rest,
    kinds: [typeof id, typeof timestamp, typeof position],
    metadata: { ...metadata, originalMessageId: metadata.originalMessageId === id },
  });
  for (const compact of [true, false]) {
    const bob = await join(t, hub, "bob", { compact });
    const to = await bob.register({ actorAddress: "@(bob/job)" });
    for (const options of OPTIONS) await Promise.all([ann.send(to, "n", 1, options), ann.broadcast("n", 2, options)]);
    await bob.until("message", 4);
    await bob.close();
    assert.ok(bob.seen.message.every((message) => message.to === to));
    got.push(bob.seen.message.map(general));
  }
  assert.deepEqual(...got);
});

test("mail is the same on each wire", async (t) => {
  const hub = await startHub(t, "--mailbox=job");
  const ann = await signedIn(t, hub, "ann");
  for (const data of [1, LARGE]) for (const options of OPTIONS) await ann.send("@(job)", "work", data, options);
  const got = [];
  // Nothing is acknowledged, so each gets all. The first takes the copies that are not marked as repeats.
  for (const compact of [true, true, false]) {
    const job = await join(t, hub, "job", { compact, manualAck: true });
    await job.until("message", 4);
    await job.close();
    got.push(job.seen.message);
  }
  assert.deepEqual(got[1], got[2]);
  const unmarked = (messages) => messages.map((message) => ({ ...message, repeat: undefined }));
  assert.deepEqual(unmarked(got[0]), unmarked(got[2]));
});

test("a burst keeps within a small size limit, and a close in the same turn loses none of it", async (t) => {
  const hub = await startHub(t, "--max-message-size=4096", "--message-rate=0");
  const [ann, bob] = [await join(t, hub, "ann"), await join(t, hub, "bob")];
  const data = Array.from({ length: 200 }, (_, i) => "€".repeat(i));
  await Promise.all([...data.map((text) => ann.tell("@(bob)", "n", text)), ann.close()]);
  await bob.until("message", data.length);
  assert.deepEqual(
    bob.seen.message.map(({ payload }) => payload),
    data,
  );
  assert.ok(ann.relay.frames.up.length < 40);
});

test("in Chromium, what awaits a message runs before the next of its frame", needsChromium, async (t) => {
  const hub = await startHub(t, "--history=chat");
  const ann = await join(t, hub, "ann");
  await Promise.all([1, 2, 3].map((n) => ann.publish("chat", "n", n)));
  const { accessToken } = await hub.login("bob", { capabilities });
  const app = await serveApp(
    t,
    hub,
    `import { Connection } from "./dist/index.js";
    window.log = [];
    // However the hub has cut them, the answer and the history reach the client as one frame.
    const { set } = Object.getOwnPropertyDescriptor(WebSocket.prototype, "onmessage");
    let held;
    Object.defineProperty(WebSocket.prototype, "onmessage", {
      set(take) {
        set.call(this, ({ data }) => {
          if (!held) return take({ data });
          if (held.push(...JSON.parse(data)) < 4) return;
          take({ data: JSON.stringify(held) });
          held = undefined;
        });
      },
    });
    const hub = new Connection({ url: "${hub.socketUrl}", tokens: { getToken: async () => "${accessToken}" } });
    await hub.connect();
    held = [];
    const handler = async ({ payload }) => {
      log.push(payload);
      for (let i = 0; i < 50; i++) await null;
      log.push(-payload);
    };
    await hub.subscribe("chat", handler, { last: 3 });
    log.push("subscribed");`,
  );
  const browser = await launch();
  t.after(() => browser.close());
  const page = await browser.newPage();
  await page.goto(app.url);
  await eventually("the history comes", () => page.evaluate("window.log?.length >= 7"));
  assert.deepEqual(await page.evaluate("log"), ["subscribed", 1, -1, 2, -2, 3, -3]);
});
