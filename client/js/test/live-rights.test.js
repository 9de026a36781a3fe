import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Connection } from "../dist/index.js";
import { relayed } from "./support/relay.js";
import { eventually, signedIn, startHub } from "./support/rig.js";

/** With the usual limit of one refresh a minute, which the rig would lift. */
const startStrictHub = (t) => startHub(t, "--refresh-interval=1m");

async function subscribed(t, hub, tokens) {
  const connection = new Connection({ url: hub.socketUrl, tokens, minBackoff: 50, maxBackoff: 500 });
  connection.events = [];
  for (const event of ["lost", "disconnected", "error", "authentication_required"]) {
    connection.on(event, (value) => connection.events.push(`${event} ${value.code ?? value}`));
  }
  t.after(() => connection.close());
  await connection.connect();
  for (const topic of ["a", "b", "c"]) await connection.subscribe(topic, () => {});
  return connection;
}

/** Takes one topic away and at once another, and allows each loss a second. */
async function losesTwice(hub, connections, change = (rights) => hub.reauthorize("alice", rights)) {
  for (const [i, rights] of [["subscribe:b", "subscribe:c"], ["subscribe:c"]].entries()) {
    await change(rights);
    await eventually("the topic is lost", () => connections.every(({ events }) => events.length > i), 1000);
  }
  for (const connection of connections) {
    await connection.subscribe("c", () => {});
    assert.deepEqual([connection.status, ...connection.events], ["connected", "lost a", "lost b"]);
  }
}

describe("when the hub asks for a new token", () => {
  for (const count of [1, 2]) {
    test(`${count} connection(s) of one Keeper lose a right within a second, twice in a row`, async (t) => {
      const hub = await startStrictHub(t);
      const first = await signedIn(t, hub, "alice");
      await first.close();
      const connections = await Promise.all(Array.from({ length: count }, () => subscribed(t, hub, first.keeper)));
      await losesTwice(hub, connections);
      assert.equal(first.keeper.status, "signed_in");
    });
  }

  test("so does one with a plain getToken", async (t) => {
    const hub = await startStrictHub(t);
    let capabilities = ["subscribe"];
    const getToken = async () => (await hub.login("alice", { capabilities })).accessToken;
    await losesTwice(hub, [await subscribed(t, hub, { getToken })], (rights) => {
      capabilities = rights;
      return hub.admin("POST", "/api/v1/reauthorize", { actorId: "alice" });
    });
  });

  test("a token that a second request overtakes is replaced on the same socket", async (t) => {
    const hub = await startStrictHub(t);
    const alice = await relayed(t, hub, "alice");
    await alice.subscribe("a", () => {});
    let held;
    alice.relay.passes = (frame) => {
      if (held || frame.type !== "hub:refresh_token") return true;
      held = frame;
    };
    await hub.reauthorize("alice", ["send", "subscribe"]);
    await eventually("a refresh is under way", () => held);
    await hub.reauthorize("alice", ["send"]);
    alice.relay.forward(held, true);
    await alice.until("lost", 1);
    await alice.echo();
    assert.deepEqual([alice.seen.lost, alice.seen.disconnected, alice.seen.error], [["a"], [], []]);
  });

  test("a source that has only the old token is closed out, and comes back with a new one", async (t) => {
    const hub = await startStrictHub(t);
    let { accessToken } = await hub.login("alice");
    const getToken = t.mock.fn(async () => accessToken);
    const alice = await subscribed(t, hub, { getToken });
    await hub.admin("POST", "/api/v1/reauthorize", { sub: "alice" });
    await eventually("the old token is refused", () => alice.events.length > 1);
    assert.deepEqual(alice.events.slice(0, 2), ["disconnected token_expired", "error token_expired"]);
    assert.ok(getToken.mock.callCount() < 20);
    ({ accessToken } = await hub.login("alice", { capabilities: ["subscribe:b", "subscribe:c"] }));
    await alice.connect();
    assert.equal(alice.events.at(-1), "lost a");
  });

  test("a client that was away renews before it gets back in", async (t) => {
    const hub = await startStrictHub(t);
    const alice = await relayed(t, hub, "alice");
    await alice.subscribe("a", () => {});
    alice.relay.down = true;
    alice.relay.cut();
    await hub.reauthorize("alice", ["send"]);
    alice.relay.down = false;
    await alice.until("connected", 2);
    assert.deepEqual([alice.seen.lost, alice.keeper.status], [["a"], "signed_in"]);
  });
});
