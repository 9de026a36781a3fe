// What an application hands to a Connection, and how it holds one.
import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { describe, test } from "node:test";
import { reactive, ref } from "@vue/reactivity";
import { Connection, Keeper, tokenService } from "../dist/index.js";
import { eventually, signedIn, startHub } from "./support/rig.js";

const payloads = (actor) => actor.seen.message.map((message) => message.payload);

async function goOffline(actor) {
  actor.proxy.down = true;
  actor.proxy.cut();
  await eventually("the link is down", () => actor.status === "connecting");
}

describe("against the real binary", { concurrency: true }, () => {
  test("data, metadata, queries and registrations are taken at the call", async (t) => {
    const alice = await signedIn(t, await startHub(t), "alice", { resume: false });
    await goOffline(alice);
    const data = { n: 0 };
    const calls = [];
    for (const method of ["send", "tell", "send"]) {
      data.n++;
      calls.push(alice[method]("@(alice)", "n", data, { metadata: { data } }));
    }
    const registration = { capabilities: ["gpu"] };
    const query = { capability: "gpu" };
    calls.push(alice.register(registration));
    const found = alice.discover(query);
    registration.capabilities[0] = "changed";
    query.capability = "other";
    alice.proxy.down = false;
    await Promise.all(calls);
    assert.equal((await found).actors.length, 1);
    assert.deepEqual(
      alice.seen.message.map((m) => `${m.payload.n} ${m.metadata.data.n}`),
      ["1 1", "2 2", "3 3"],
    );
    alice.proxy.cut();
    await alice.until("gap", 2);
    assert.deepEqual((await alice.discover()).actors[0].capabilities, ["gpu"]);
  });

  test("what JSON cannot carry is refused at the call", async (t) => {
    const alice = await signedIn(t, await startHub(t), "alice", { timeout: 5000 });
    const good = {
      at: new Date(0),
      absent: undefined,
      own: new (class {
        x = 1;
      })(),
      list: reactive([null, "é"]),
    };
    await alice.send("@(alice)", "good", good);
    assert.deepEqual(payloads(alice), [{ at: "1970-01-01T00:00:00.000Z", own: { x: 1 }, list: [null, "é"] }]);

    await goOffline(alice);
    const cycle = {};
    cycle.cycle = cycle;
    const bytes = [new Uint8Array(1), Buffer.from("a"), new ArrayBuffer(1), new Blob([])];
    const objects = [
      new Map(),
      reactive(new Set()),
      /a/,
      new Error("a"),
      Promise.resolve(),
      new Date(Number.NaN),
      cycle,
    ];
    const refusal = { code: "invalid_message", outcome: "refused", message: /base64/ };
    for (const bad of [...bytes, ...objects, Number.NaN, 1 / 0, 1n, Symbol(), () => {}, [undefined]]) {
      for (const method of ["send", "tell", "request", "publish"]) {
        await assert.rejects(alice[method]("@(alice)", "bad", bad), refusal);
      }
      await assert.rejects(alice.broadcast("bad", { deep: [bad] }), refusal);
      await assert.rejects(alice.send("@(alice)", "bad", 1, { metadata: { bad } }), refusal);
      await assert.rejects(alice.register({ metadata: { bad } }), refusal);
    }
    await assert.rejects(alice.send("@(alice)", "bad", { photo: bytes[0] }), /"photo" is Uint8Array/);
  });

  test("a publication under way reaches no removed handler, and is no message", async (t) => {
    const alice = await signedIn(t, await startHub(t), "alice");
    const heard = [];
    const second = () => heard.push("second");
    await alice.subscribe("news", () => heard.push("first") && alice.unsubscribe("news", second));
    await alice.subscribe("news", second);
    await alice.publish("news", "story");
    const [reached] = await Promise.all([alice.publish("news", "story"), alice.unsubscribe("news")]);
    assert.deepEqual([reached, heard, alice.seen.message], [1, ["first"], []]);
  });

  test("a signal ends a call at each stage, and says whether it was written", async (t) => {
    const alice = await signedIn(t, await startHub(t), "alice", { timeout: 5000 });
    const reason = new Error("the user has left");
    const aborted = (outcome) => ({ name: "AbortError", code: "aborted", outcome, cause: reason });
    const early = { signal: AbortSignal.abort(reason) };
    for (const call of [
      () => alice.connect(early),
      () => alice.tell("@(alice)", "n", 0, early),
      () => alice.discover({}, early),
      () => alice.register({}, early),
      () => alice.subscribe("news", () => {}, early),
    ]) {
      await assert.rejects(call, aborted("refused"));
    }

    const asking = new AbortController();
    await alice.send("@(alice)", "n", 1, { signal: asking.signal });
    assert.deepEqual(getEventListeners(asking.signal, "abort"), []);
    const request = alice.request("@(alice)", "n", 2, { signal: asking.signal });
    await alice.until("message", 2);
    asking.abort(reason);
    await assert.rejects(request, aborted("unknown"));

    await goOffline(alice);
    const waiting = new AbortController();
    const queued = alice.send("@(alice)", "n", 3, { signal: waiting.signal });
    waiting.abort(reason);
    await assert.rejects(queued, aborted("refused"));
    alice.proxy.down = false;
    await alice.send("@(alice)", "n", 4);
    assert.deepEqual(payloads(alice), [1, 2, 4]);
  });

  test("off, once and signals remove listeners and handlers", async (t) => {
    const alice = await signedIn(t, await startHub(t), "alice");
    const heard = [];
    const note = (name) => () => heard.push(name);
    const view = new AbortController();
    const removed = note("off");
    alice.once("message", removed);
    alice.off("message", removed);
    alice.once("message", note("once"));
    alice.on("message", note("signal"), { signal: view.signal });
    alice.on("message", note("too late"), { signal: AbortSignal.abort() });
    await alice.subscribe("news", note("news"), { signal: view.signal });
    await alice.echo();
    assert.equal(await alice.publish("news", "story"), 1);
    view.abort();
    await alice.echo();
    assert.equal(await alice.publish("news", "story"), 0);
    assert.deepEqual(heard, ["once", "signal", "news"]);
  });

  for (const [name, wrap] of [
    ["a Vue ref", (object) => ref(object).value],
    ["a bare Proxy", (object) => new Proxy(object, {})],
  ]) {
    test(`a Connection and its Keeper work behind ${name}`, async (t) => {
      const hub = await startHub(t);
      const keeper = wrap(new Keeper({ source: tokenService({ url: hub.url }) }));
      await keeper.signIn(await hub.login("alice"));
      const connection = wrap(new Connection(wrap({ url: hub.socketUrl, tokens: keeper })));
      t.after(() => Promise.all([connection.close(), keeper.close()]));
      const heard = [];
      connection.on("status", () => heard.push(connection.status));
      await connection.connect();
      await connection.subscribe("news", (message) => heard.push(message.payload));
      await connection.publish("news", "story", wrap({ n: 1 }));
      await connection.close();
      assert.deepEqual(heard, ["connecting", "connected", { n: 1 }, "closed"]);
    });
  }
});
